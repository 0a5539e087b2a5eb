"""The cells that were missing or new, counted over all the blocks of a file."""

from collections import Counter
from dataclasses import dataclass, field

from torch_slide._core.messages import counted, listing, quote
from torch_slide.io.rows import Rows

# In fewer rows than this, a column may well be empty by chance.
_LEAST_ROWS = 5


@dataclass
class Gaps:
    """Each counter goes by the column's name."""

    rows: int = 0
    filled: Counter[str] = field(default_factory=Counter)  # cells that lack a number
    blank: Counter[str] = field(default_factory=Counter)  # missing categories
    empty: Counter[str] = field(default_factory=Counter)  # other cells with nothing in them
    new: Counter[str] = field(default_factory=Counter)  # categories that training never saw
    examples: dict[str, str] = field(default_factory=dict)  # of those

    def report(self, rows: Rows) -> None:
        """Add to the notes and warnings of `rows`."""
        actions = {
            "filled {} with the training median": +self.filled,
            "left {} in no category": self.blank + self.new,
        }
        for action, counts in actions.items():
            if where := listing(f"{quote(name)} ({count:,})" for name, count in counts.items()):
                rows.notes.append(
                    f"{action.format(counted(counts.total(), 'missing cell'))}: {where}"
                )
        for name, example in self.examples.items():
            rows.warnings.append(
                f"column {quote(name)} has categories not seen in training, such as "
                f"{quote(example)}, in {self.new[name]:,} of {self.rows:,} rows; they count as "
                "missing"
            )
        missing = self.blank + self.empty
        empty = [quote(name) for name, count in missing.items() if count == self.rows]
        if empty and self.rows >= _LEAST_ROWS:
            rows.warnings.append(
                f"column {listing(empty)} is empty in every row, unlike in training, so the "
                "predictions do without it; check how the file was made"
            )
