"""The names of a table's columns, and finding columns by them."""

from collections import defaultdict
from collections.abc import Sequence

from torch_slide._core.messages import quote
from torch_slide.io.cells import name_key
from torch_slide.io.rows import Table


def column_names(table: Table) -> list[str]:
    """The header's names. A column without one is known by its number, from 1."""
    header = table.header or [""] * len(table.columns)
    names = [name or str(number) for number, name in enumerate(header, 1)]
    if table.header and not header[0] and names.count("1") > 1:
        names[0] = "index"  # pandas' row numbers, before columns that it named 0, 1, 2
    return names


def find_column(table: Table, name: str) -> int | None:
    """The place of the column with this name; case and spacing count only to break a tie."""
    return find_columns(table, [name])[0]


def find_columns(table: Table, wanted: Sequence[str]) -> list[int | None]:
    """`find_column` for each of several names."""
    names = column_names(table)
    alike = defaultdict(list)
    for place, name in enumerate(names):
        alike[name_key(name)].append(place)
    places: list[int | None] = []
    for name in wanted:
        found = alike[name_key(name)]
        if len(found) > 1 and len(found := [p for p in found if names[p] == name]) != 1:
            raise table.error(None, f"more than one column is named {quote(name)}; rename them")
        places.append(found[0] if found else None)
    return places
