"""Running in place, from a source tree that has lost the link torchmmx/problems."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_PACKAGE = Path(__file__).parent


class _ProblemsFinder:
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        is_ours = name == "torchmmx.problems"
        return PathFinder.find_spec(name, [str(_PACKAGE.parent)]) if is_ours else None


def find_problems_in_place() -> None:
    """Git on Windows makes a text file of the link, and an sdist leaves it out."""
    if not (_PACKAGE / "problems").is_dir() and (_PACKAGE.parent / "problems").is_dir():
        sys.meta_path.insert(0, _ProblemsFinder())
