"""The review page: one HTML file on which a person confirms or corrects labels, offline.

This package turns a `Review`, which is plain data, into that file. It is private to the command.
"""

import base64
import hashlib
import html
import json
from dataclasses import asdict
from importlib.resources import files
from string import Template

from torch_slide._core.progress import tracked
from torch_slide.review._content import Review
from torch_slide.review._thumbnails import thumbnail

# In page/, in the order in which they use each other. They become one script.
_SCRIPTS = ("common.js", "answers.js", "sheet.js", "cards.js", "picker.js", "views.js", "keys.js")


def render(review: Review) -> str:
    """The page. Users' text goes in as JSON, and the script shows it only as text."""
    content = asdict(review)
    for card in tracked("Drawing the page", list(content["cards"].values())):
        card["pictures"] = list(map(thumbnail, card["pictures"]))
    style, script = _read("page.css"), "\n".join(map(_read, _SCRIPTS))
    return Template(_read("page.html")).substitute(
        name=html.escape(review.name),
        # With no "<" left, nothing in it can close its element.
        content=json.dumps(content, separators=(",", ":")).replace("<", "\\u003c"),
        style=style,
        script=script,
        style_hash=_hash(style),
        script_hash=_hash(script),
    )


def _read(name: str) -> str:
    return (files(__name__) / "page" / name).read_text(encoding="utf-8")


def _hash(source: str) -> str:
    """By which the page's Content-Security-Policy allows this source, and no other."""
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
