"""Names that are imported on first use: a package's public ones, and those that pickles hold."""

import sys
from collections.abc import Callable, Mapping
from pkgutil import resolve_name
from types import ModuleType
from typing import Any


def lazy_names(module: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """The ``__getattr__`` of ``module``.

    ``homes`` gives each name's module within torch_slide, or ``"module:Name"`` if it is renamed.
    """

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home = homes[name] if ":" in homes[name] else f"{homes[name]}:{name}"
        return resolve_name(f"torch_slide.{home}")

    return find


def stored_path(module: str, **homes: str) -> None:
    """Keep resolving a module path that released pickles name, now that its classes have moved.

    Call it in the ``__init__`` of the nearest package that is left, which pickle imports first.
    """
    alias = sys.modules[module] = ModuleType(module)
    vars(alias)["__getattr__"] = lazy_names(module, homes)
