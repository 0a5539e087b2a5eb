"""A GPU for machines that have none.

Inside `with PretendGPU("cuda") as gpu`, a tensor sent to that device stays in the CPU's memory but
says that it is on the GPU, and so does all that is computed from it. Code therefore takes its GPU
branches. `gpu.faults` lists what a real one would refuse. Values and rounding remain the CPU's.
"""

import traceback
import weakref
from collections import Counter
from contextlib import ExitStack
from functools import cache
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

from tests.devices.kernels import PRODUCTS, fronts, kernels, refusal

# Calls that take tensors of several devices.
CROSSING = {"to", "copy_", "type_as", "expand_as", "view_as", "reshape_as", "__set__"}
CROSSING |= {"_has_compatible_shallow_copy_type", "is_same_size"}
# Calls that no device matters to. They are half of all calls, so they pass at once.
SHAPES = {"shape", "dtype", "layout", "ndim", "dim", "size", "numel", "__len__", "requires_grad"}
INDEXING = {"__getitem__", "__setitem__", "index_put_", "index_put"}
# Operators that wait for the GPU, besides those that torch tags as depending on the data.
WAITING = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "cholesky_inverse"}
DATA_DEPENDENT = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
SEQUENCES = list, tuple
COMPOSITE = torch.DispatchKey.CompositeExplicitAutograd


def tensors_in(*values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, SEQUENCES):
            found += tensors_in(*value)
    return found


class PretendGPU(TorchFunctionMode):
    """Follows where each tensor is, at the level of Python calls.

    Attributes:
        faults: What the device would refuse, each with its line.
        calls: How often each `(operator, dtypes, layouts)` ran on the device.
        reads: How often the host waited for the device, by line. An upload waits too.
        flops: Of the matrix products on the device, by dtype.
        uploaded: The elements that were copied from the host.
        largest: The most elements that a dense tensor made on the device had.
    """

    def __init__(self, kind, *, default=False):
        """With `default`, as after `torch.set_default_device`. Only devices are then followed."""
        super().__init__()
        self.kind, self.device, self.default = kind, torch.device(kind, 0), default
        self.answers = {"device": self.device, "is_cpu": False, f"is_{kind}": True}
        self.faults, self.calls, self.reads, self.flops = set(), Counter(), Counter(), Counter()
        self.residents, self.busy, self.stacks = weakref.WeakValueDictionary(), False, []
        self.largest = self.uploaded = 0
        self.host_nodes = set()  # the steps of a backward pass that run on the CPU

    def __enter__(self):
        stack = ExitStack()
        if not self.stacks:
            stack.enter_context(mock.patch("torch.Generator", _Generator))
            if not self.default:
                stack.enter_context(_Operators(self))
        self.stacks.append(stack)
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self.stacks.pop().close()

    def holds(self, tensor):
        with torch._C.DisableTorchFunction():
            return id(_memory(tensor)) in self.residents

    def complain(self, message):
        self.faults.add(f"{_line()}: {message}")

    def wait(self):
        self.reads[_line()] += 1

    def __torch_function__(self, function, types, args=(), kwargs=None):
        args, kwargs, name = list(args), dict(kwargs or {}), function.__name__
        asked = getattr(function.__self__, "__name__", None) if name == "__get__" else name
        if asked in SHAPES:
            return function(*args, **kwargs)
        if name == "__get__" and asked in self.answers and self.holds(args[0]):
            return self.answers[asked]
        if _is_ours(function):  # our own operators would hide what they run
            operator = getattr(function, "default", function)
            with self:
                return operator.redispatch(
                    torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **kwargs
                )
        if name == "_parse_to":  # for Module.to
            if args and isinstance(args[0], torch.Tensor) and self.holds(args[0]):
                args[:1] = self.device, args[0].dtype
            return function(*args, **kwargs)
        if name in ("cpu", "cuda"):
            function, name, args, kwargs = torch.Tensor.to, "to", [args[0], name], {}
        inputs = tensors_in(*args, *kwargs.values())
        held = [self.holds(tensor) for tensor in inputs]
        source = held[0] if name in CROSSING else any(held)
        target = self._target(function, name, args, kwargs, held)
        target = source if target is None else target
        self._check(name, inputs, held, kwargs, target)
        if (source and not target and not name.startswith("new_") and "_like" not in name) or (
            name in ("tolist", "numpy") and source
        ):
            self.wait()
        if target and name == "to" and not held[0]:
            self.uploaded += inputs[0].numel()
            self.wait()
        elif target and name in ("tensor", "new_tensor"):
            self.wait()
        self.busy, first_node = target, torch.autograd._get_sequence_nr()
        try:
            result = function(*args, **kwargs)
        finally:
            self.busy = False
        if not target:
            self.host_nodes.update(range(first_node, torch.autograd._get_sequence_nr()))
        if inputs and target != held[0] and isinstance(result, torch.Tensor):
            shared = name not in INDEXING and _memory(result) is _memory(inputs[0])
            moved = name in ("to", "type_as", "as_tensor", "asarray")
            result = result.clone() if shared and moved else result
        if target and name not in CROSSING - {"to", "type_as"}:
            given = {id(_memory(tensor)) for tensor in inputs}
            for tensor in tensors_in(result):
                if id(memory := _memory(tensor)) not in given:
                    self.residents[id(memory)] = memory
                    if tensor.layout == torch.strided:
                        self.largest = max(self.largest, tensor.numel())
                if self.kind == "mps" and tensor.dtype == torch.float64:
                    self.complain(f"{name} gives float64, which MPS lacks")
        return result

    def _target(self, function, name, args, kwargs, held):
        """Whether the call asks for the GPU, or None. The CPU is put in the place of its device."""
        asked = None
        if kwargs.get("device") is not None:
            asked, kwargs["device"] = kwargs["device"], "cpu"
        elif name == "to" and len(args) > 1 and isinstance(args[1], str | torch.device):
            asked, args[1] = args[1], "cpu"
        elif name in ("to", "type_as") and len(held) > 1:
            return held[1]
        elif self.default and function in _device_constructors():
            return True
        return None if asked is None else torch.device(asked).type == self.kind

    def _check(self, name, inputs, held, kwargs, target):
        on_host = [t for t, there in zip(inputs, held, strict=True) if not there and t.dim() > 0]
        if name in INDEXING and held[0]:  # the indices may be on the CPU
            on_host = [tensor for tensor in on_host if tensor.is_floating_point()]
        if any(held) and on_host and name not in CROSSING:
            self.complain(f"{name} mixes tensors of the CPU and the GPU")
        if name in ("numpy", "__array__") and held[0] and not kwargs.get("force"):
            self.complain("NumPy cannot read a tensor on the GPU")
        if (generator := kwargs.get("generator")) and (generator.device.type != "cpu") != target:
            self.complain(f"{name} has a generator of another device")


class _Operators(TorchDispatchMode):
    """Judges and counts the operators that a call on the GPU comes down to."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        gpu, kwargs, (name, kind, waits) = self.gpu, kwargs or {}, _facts(operator)
        node = torch._C._current_autograd_node()
        on_host = not gpu.busy or (node is not None and node._sequence_nr() in gpu.host_nodes)
        if on_host or name == "lift_fresh":  # it wraps the CPU's data, before any copy
            return operator(*args, **kwargs)
        if kind == "implicit":  # these arrive whole in inference mode
            with self:
                if (result := operator.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        elif kind == "front":
            with self:
                return operator._op_dk(COMPOSITE, *args, **kwargs)
        result = operator(*args, **kwargs)
        inputs, outputs = tensors_in(*args, *kwargs.values()), tensors_in(result)
        gpu.calls[name, tuple(t.dtype for t in inputs), tuple(t.layout for t in inputs)] += 1
        copied_in = name in ("_to_copy", "copy_")  # the source may be the CPU's
        if reason := refusal(gpu.kind, operator, args, [] if copied_in else inputs, outputs):
            gpu.complain(reason)
        if _waits(waits, name, args, kwargs):
            gpu.wait()
        if name.removesuffix("_") in PRODUCTS:
            left, right = (args[place] for place in PRODUCTS[name.removesuffix("_")])
            gpu.flops[left.dtype] += 2 * left.numel() * (right.shape[-1] if right.dim() > 1 else 1)
        return result


@cache
def _facts(operator):
    """Its name; whether it only calls other kernels; and whether it waits for the device."""
    name = operator.overloadpacket.__name__
    keys = kernels().get(operator.name().removeprefix("aten::"), ())
    front = keys == {COMPOSITE.name} and ("linalg" in name or "solve" in name or name in fronts())
    kind = "implicit" if "CompositeImplicitAutograd" in keys else "front" if front else "kernel"
    return name, kind, name in WAITING or bool(DATA_DEPENDENT & set(operator.tags))


def _is_ours(function):
    operator = isinstance(function, torch._ops.OpOverload | torch._ops.OpOverloadPacket)
    return operator and str(function).startswith("torch_slide.")


def _waits(waits, name, args, kwargs):
    if name in ("index", "index_put", "index_put_", "_index_put_impl_"):
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return waits and kwargs.get("output_size") is None


class _Generator(torch.Generator):
    """The CPU's generator under any device's name."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.named = torch.device(device)

    device = property(lambda self: self.named)


def _memory(tensor):
    """What views of one tensor have in common."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _line():
    """The innermost line of the library that is running."""
    for frame, number in traceback.walk_stack(None):
        if (module := frame.f_globals.get("__name__", "")).startswith("torch_slide."):
            return f"{module}:{number}"
    return "the test"
