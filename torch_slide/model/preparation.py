"""From a source and the options to encoded rows with their checks, for a fit and for an audit.

Nothing here loads torch unless a device is named, so that a faulty file is refused at once.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import DataWarning, listing, option, quote, warn
from torch_slide._core.terms import ChanceWarning, naming
from torch_slide.data.diagnostics import warn_if_unlearned
from torch_slide.data.sheets import Answers, check_sheets, read_checked
from torch_slide.data.training import TrainingData, load_training_data
from torch_slide.data.votes import Votes
from torch_slide.io.mapped import MappedRows, spans
from torch_slide.io.rows import Table
from torch_slide.model.options import Columns, Options, check_device, listed

if TYPE_CHECKING:
    from pandas import DataFrame

# A kernel's landmarks are dense, in memory and in the model file: here about 100 MB.
_MOST_SPARSE = 10_000


@dataclass(frozen=True, eq=False)
class PreparedData:
    """All that a fit or an audit starts from.

    Attributes:
        answers: Those of `options.checked`, by training row.
        votes: Each annotator's votes for the training rows, with -1 for none; or None.
    """

    data: TrainingData
    options: Options
    answers: Answers
    votes: "DataFrame | None" = None

    @classmethod
    def read(
        cls, source: Any, options: Options, votes: Columns = None, *, verbatim: bool = True
    ) -> "PreparedData":
        """Unless `verbatim`, numbers need not keep their spelling, which is quicker."""
        check_device(options.device)
        check_sheets(options.checked)
        found: list[Votes] = []

        def take_votes(rows: Any) -> Any:
            found.append(Votes(rows, listed(votes)))
            return found[0].table

        data = load_training_data(
            source,
            options.reading,
            options.columns,
            source if options.test is None and options.test_sheet is not None else options.test,
            options.test_reading,
            take_votes if votes else None,
            verbatim=verbatim,
        )
        data, table = found[0].put_in(data) if votes else (data, None)
        _check_kernel(data, options.kernel)
        answers = read_checked(options.checked, data, options.reading.encoding)
        prepared = cls(data, options, answers, table)
        prepared.give_warnings()
        return prepared

    @property
    def kernel(self) -> str:
        """The one given. Else the default search of a table chooses, and all else stays linear."""
        options = self.options
        is_open = options.C is options.v is options.gamma is None and options.multi_class != "ovr"
        if is_open and options.kernel in (None, "auto") and self.data.may_curve:
            return "curve"
        return options.kernel or "linear"

    @property
    def can_cross_validate(self) -> bool:
        """Whether every fold would train on two classes or more."""
        y = self.data.train.y
        if self.data.has_tags:
            return bool(np.minimum(y.sum(0), len(y) - y.sum(0)).max() >= 2)
        return bool(np.sort(np.bincount(y[y >= 0]))[-2] >= 2)

    def require_folds(self, remedy: str = "add rows") -> None:
        if not self.can_cross_validate:
            cause = "cross-validation needs two classes with two rows or more each"
            raise self.data.train.rows.error(None, f"{cause}; {remedy}")

    @property
    def has_plain_labels(self) -> bool:
        """Whether each row has one class, and no check or vote bears on it."""
        return self.votes is None and not self.data.has_tags and not self.answers.labels

    @contextmanager
    def in_users_terms(self) -> Iterator[None]:
        """Within the block, the search's messages name the data's classes, columns and lines."""
        with naming(self._names), warnings.catch_warnings():
            if self.has_plain_labels:  # `warn_of_chance` takes its place
                warnings.simplefilter("ignore", ChanceWarning)
            yield

    def warn_of_chance(self, given: NDArray[np.intp], right: NDArray[np.bool_]) -> None:
        """Unlike a `ChanceWarning`, this can name a column that is likelier the labels."""
        train = self.data.train
        warn_if_unlearned(train.rows, given, right, self.data.rival_labels, (train.X, train.y))
        self.give_warnings()

    def give_warnings(self) -> None:
        for split in filter(None, (self.data.train, self.data.test)):
            warn_about(split.rows)

    def _names(self, kind: str, indices: Sequence[int]) -> str | None:
        rows = self.data.train.rows
        if kind == "rows":
            return f"{rows.unit} {listing(rows.lines[list(indices)])}"
        names = self.data.featurizer.feature_names if kind == "columns" else self.data.classes
        if max(indices, default=0) >= len(names):  # a kernel's features
            return None
        return f"{kind} {', '.join(quote(names[index]) for index in indices)}"


def warn_about(rows: Table) -> None:
    """Give the warnings that have gathered."""
    while rows.warnings:
        warn(f"{rows.name}: {rows.warnings.pop(0)}", DataWarning)


def solver_rows(X: Any) -> Any:
    """Mapped rows as the list of shards that the library takes; any others as they are."""
    if not isinstance(X, MappedRows):
        return X
    if X.is_bfloat16:
        import torch

        with warnings.catch_warnings(action="ignore"):  # of memory that is not writable
            return [torch.from_numpy(part.view(np.int16)).view(torch.bfloat16) for part in X.parts]
    if X.dtype.kind == "f" and all(part.dtype == X.dtype for part in X.parts):
        return X.parts
    dtype = np.result_type(X.dtype, np.float16)
    return MappedRows.write((X[span] for span in spans(X.shape)), dtype).parts


def _check_kernel(data: TrainingData, kernel: str | None) -> None:
    X = data.train.X
    if kernel in ("rbf", "laplacian") and sparse.issparse(X) and X.shape[1] > _MOST_SPARSE:
        raise data.train.rows.error(
            None,
            f"has {X.shape[1]:,} sparse features, and a kernel takes up to {_MOST_SPARSE:,}; leave "
            f"out {option('kernel')}, or embed the text with {option('encoder')}",
        )
