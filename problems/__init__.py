"""Ready problems, written on the public interface as a user would write them.

``catalog()[name].problem()`` returns keyword arguments for ``torchmmx.minimax`` or, for an
experiment, ``torchmmx.design.optimize``. Call it inside ``with torch.device(...)`` to build the
problem on that device.
"""

import ast
import importlib
from functools import partial
from pathlib import Path

from . import _approximation, _constrained, _finite, _saddle
from ._entry import Arguments, Entry

__all__ = ["Entry", "catalog"]


def catalog() -> dict[str, Entry]:
    """Every bundled problem by name: the applications, then the test problems with known optima."""
    entries = [_application(path) for path in sorted(Path(__file__).parent.glob("[!_]*.py"))]
    for family in (_saddle, _approximation, _finite, _constrained):
        entries += [member for member in vars(family).values() if isinstance(member, Entry)]
    return {entry.name: entry for entry in entries}


def _application(path: Path) -> Entry:
    # Read, not imported: an application may need a data package that is not installed.
    docstring = ast.get_docstring(ast.parse(path.read_bytes())) or ""
    name = path.stem.replace("_", "-")
    return Entry(name, docstring.partition("\n")[0], partial(_build, path.stem))


def _build(module: str) -> Arguments:
    return importlib.import_module(f"{__name__}.{module}").problem()
