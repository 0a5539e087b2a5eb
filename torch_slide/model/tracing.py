"""NumPy code as an ONNX graph.

A `Symbol` takes the place of an array, by NumPy's own protocols, and adds a node to its graph for
each operation. So the code that predicts is also the code that is exported, and whatever involves
no symbol is computed at once, as a constant. Only the operations that a model uses are known.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray
from onnx import GraphProto, helper, numpy_helper

_OPERATORS = {
    np.add: "Add",
    np.subtract: "Sub",
    np.multiply: "Mul",
    np.divide: "Div",
    np.matmul: "MatMul",
    np.absolute: "Abs",
    np.exp: "Exp",
    np.isnan: "IsNaN",
    np.equal: "Equal",
    np.less: "Less",
    np.greater: "Greater",
    np.bitwise_and: "And",
    np.bitwise_or: "Or",
}


@dataclass(frozen=True, eq=False)
class Symbol(NDArrayOperatorsMixin):
    """A value in a graph. Its `example`, of one row, tells its dtype and its other sizes."""

    graph: GraphProto
    name: str
    example: NDArray[Any]

    def describe(self) -> Any:
        """As an input or an output of the graph, with any number of rows."""
        shape = ["rows", *self.example.shape[1:]]
        return helper.make_tensor_value_info(self.name, _element(self.example.dtype), shape)

    def node(self, operator: str, inputs: Any, example: Any, **attributes: Any) -> "Symbol":
        """The result of an ONNX operator, whose `inputs` are symbols or constants."""
        name, names = f"head_{len(self.graph.node)}", list[str]()
        for place, each in enumerate(inputs):
            names.append(each.name if isinstance(each, Symbol) else f"{name}_{place}")
            if not isinstance(each, Symbol):
                self.graph.initializer.append(numpy_helper.from_array(np.asarray(each), names[-1]))
        self.graph.node.append(helper.make_node(operator, names, [name], **attributes))
        return Symbol(self.graph, name, example)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **_: Any) -> "Symbol":
        return self.node(_OPERATORS[ufunc], _promoted(inputs), ufunc(*map(_example, inputs)))

    def __array_function__(self, function: Callable[..., Any], _: Any, args: Any, __: Any) -> Any:
        if function is np.where:
            inputs = [args[0], *_promoted(args[1:])]
            return self.node("Where", inputs, np.where(*map(_example, args)))
        if function is np.hstack:
            example = np.hstack(list(map(_example, args[0])))
            return self.node("Concat", _promoted(args[0]), example, axis=1)
        if function is np.ones_like:
            shape = self.node("Shape", [self], np.array(self.example.shape))
            return self.node("Expand", [self.example.dtype.type(1), shape], self.example)
        return NotImplemented

    def __getitem__(self, index: tuple[Any, Any]) -> "Symbol":
        """`[:, columns]`, `[:, None]` or `[..., None]`."""
        if index[1] is None:
            return self.node(
                "Unsqueeze", [self, [-1 if index[0] is ... else 1]], self.example[index]
            )
        columns = np.arange(self.example.shape[1])[index[1]]
        return self.node("Gather", [self, columns], self.example[index], axis=1)

    def astype(self, dtype: DTypeLike) -> "Symbol":
        if self.example.dtype == dtype:
            return self
        return self.node("Cast", [self], self.example.astype(dtype), to=_element(dtype))

    def clip(self, low: Any, high: Any) -> "Symbol":
        X, low, high = _promoted([self, low, high])
        if low.ndim == high.ndim == 0:
            return self.node("Clip", [X, low, high], X.example)
        return self.node("Min", [self.node("Max", [X, low], X.example), high], X.example)

    def sum(self, axis: int) -> "Symbol":
        return self.node("ReduceSum", [self, [axis]], self.example.sum(axis), keepdims=0)

    def any(self, axis: int) -> "Symbol":
        return self.astype(np.float32).sum(axis) > 0


def _example(value: Any) -> Any:
    return value.example if isinstance(value, Symbol) else value


def _promoted(values: Any) -> list[Any]:
    """In the dtype that NumPy would compute in. ONNX converts nothing by itself."""
    dtype = np.result_type(*map(_example, values))
    return [v.astype(dtype) if isinstance(v, Symbol) else np.asarray(v, dtype) for v in values]


def _element(dtype: DTypeLike) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
