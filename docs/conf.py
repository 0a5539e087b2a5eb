"""The site that `make docs` builds. Its sources are the repository's Markdown files as they lie, so
that their links work in a checkout too. The README is the front page."""

import re
import shutil
from pathlib import Path
from typing import Any

from torch_slide import __version__

project, release, html_title = "torch-slide", __version__, f"torch-slide {__version__}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build", "gpu.md", "runs", "site", "tests"]
myst_heading_anchors = 4
default_role = "literal"
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_use_ivar, napoleon_custom_sections = True, ["Shape"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False

# A row of the README's table of pages: a section's name, and links to its pages.
SECTION = re.compile(r"(?m)^\| \*\*(\w[\w ]*)\*\* \|(.*)\|$")


def add_navigation(app: Any, page: str, source: list[str]) -> None:
    """The side bar is the README's table of pages. A page that it leaves out fails the build."""
    if page == root_doc:
        for caption, links in SECTION.findall(source[0]):
            pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.(?:md|rst)\)", links))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
