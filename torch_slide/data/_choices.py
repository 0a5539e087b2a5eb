"""What the user says of a table's columns, and what follows for each of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torch_slide._core.messages import quote
from torch_slide._core.progress import announce, tracked
from torch_slide.data._column_kinds import IDENTIFIERS, AnyColumn, describe
from torch_slide.data._embeddings import EmbeddingColumn
from torch_slide.data._images import image_folder, names_images
from torch_slide.data._names import column_names
from torch_slide.data._pretrained import ImageColumn, SentenceColumn
from torch_slide.embedding import IMAGE_ENCODER
from torch_slide.io.rows import Table

GROUPS = "groups"
_UNUSED = {"drop": "as asked", "group": GROUPS}


@dataclass(frozen=True, kw_only=True)
class ColumnChoices:
    """What the user may state about a training table. Columns go by name or by number."""

    label: str | None = None
    tags: Sequence[str] = ()  # in place of `label`, several columns of 0 and 1
    group: str | None = None  # rows that share its value are held out together
    # The columns of each kind: "drop", "numeric", "categorical", "text" and "image".
    kinds: Mapping[str, list[str]] = field(default_factory=dict)
    encoder: str | None = None  # a pretrained model, for the images or else for the text
    device: str | None = None  # on which it runs


def describe_columns(
    table: Table, places: Sequence[int], kinds: Mapping[int, str], choices: ColumnChoices
) -> dict[int, AnyColumn | str]:
    """For each of the `places`, how to encode that column, or the reason to drop it.

    File names are often only identifiers. They stand for their images if the user says so, if
    nothing else is left to learn from, or if --encoder has no text to embed.
    """
    names = column_names(table)
    images = [place for place in places if kinds.get(place) == "image"]
    paths = [p for p in places if p not in kinds and names_images(table.columns[p])]
    text_encoder = None if images else choices.encoder
    found: dict[int, AnyColumn | str] = dict.fromkeys(paths, IDENTIFIERS)
    for place in tracked("Looking at the columns", places):
        if (kind := kinds.get(place)) in _UNUSED:
            found[place] = _UNUSED[kind]
        elif place not in (*images, *paths):
            found[place] = describe(table, place, names[place], kind, text_encoder, choices.device)
    used = {type(column) for column in found.values()} - {str}
    present = [place for place in paths if image_folder(table, table.columns[place]) is not None]
    if not images and (not used or (choices.encoder and SentenceColumn not in used)):
        images = (present or paths)[:1]
    elif present and not images and EmbeddingColumn not in used:
        name = quote(names[present[0]])
        table.warnings.append(
            f"column {name} names images, which were left out; pass --image {name} to learn from "
            f"them, or --drop {name}"
        )
    return found | {place: _image_column(table, place, choices) for place in images}


def _image_column(table: Table, place: int, choices: ColumnChoices) -> ImageColumn:
    name, cells = column_names(table)[place], table.columns[place]
    if cells.ndim > 1 or image_folder(table, cells) is None:
        raise table.error(
            None,
            f"the images in column {quote(name)}, such as {quote(cells[:1][0])}, cannot be found; "
            "give paths that start from the table's folder or from the current one",
        )
    if choices.encoder is None:
        announce(f"Embedding images with {IMAGE_ENCODER}, fetched once (--encoder names another)")
    return ImageColumn.fit(name, choices.encoder or IMAGE_ENCODER, choices.device)
