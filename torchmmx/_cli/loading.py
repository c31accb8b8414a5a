"""Finding a problem by name or path, and building it."""

import codecs
import difflib
import os
import sys
import traceback
import types
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from torchmmx.problems import Entry, catalog

# The user's file is loaded under this module's name. A worker that is spawned, as on Windows and
# macOS, imports the real module of that name, which loads the file from the path in this variable.
MODULE_NAME = "torchmmx._cli.problem_file"
PATH_VARIABLE = "TORCHMMX_PROBLEM_FILE"

Arguments = dict[str, Any]
"""What a problem() returns: keyword arguments for the solver, which checks them."""

T = TypeVar("T")


def is_design(arguments: Arguments) -> bool:
    return "experiment" in arguments


def find_problem(name: str) -> Entry:
    """The bundled problem of this name, or else the one in the file at this path."""
    bundled = {_normalized(key): entry for key, entry in catalog().items()}
    if _normalized(name) in bundled:
        return bundled[_normalized(name)]
    path = Path(name).expanduser()
    if path.is_file():
        return Entry(path.stem, "", partial(_build_from_file, path))
    if path.suffix.lower() == ".py" or path.name != name:
        raise ValueError(f"there is no problem file {name}")
    close = difflib.get_close_matches(_normalized(name), bundled, n=1)
    hint = f" Did you mean {bundled[close[0]].name}?" if close else ""
    raise ValueError(
        f"no problem is called {name}.{hint} Give a name from `torchmmx list`, or a .py file."
    )


def place_in_problem_file(error: BaseException) -> str:
    """Where a user's file raised the error, as the end of a message; empty if it did not."""
    places = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == MODULE_NAME
    ]
    return places[-1] if places else ""


def load_module(path: Path) -> types.ModuleType:
    """Run the user's file as the module `MODULE_NAME`."""
    module = sys.modules[MODULE_NAME] = types.ModuleType(MODULE_NAME)
    module.__file__ = os.environ[PATH_VARIABLE] = str(path.resolve())
    module.__package__ = ""
    # As under `python file.py`, the file may import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    _run_user_code(path, lambda: exec(compile(_source(path), path, "exec"), vars(module)))
    return module


def _normalized(name: str) -> str:
    return name.lower().replace("_", "-")


def _build_from_file(path: Path) -> Arguments:
    module = load_module(path)
    if not callable(getattr(module, "problem", None)):
        raise ValueError(f"{path} must define problem(), which returns the solver's arguments")
    arguments = _run_user_code(path, module.problem)
    if not isinstance(arguments, Mapping):
        raise TypeError(
            f"problem() in {path} must return a dict such as {{'f': f, 'x0': x0, 'y': y}}, "
            f"not {type(arguments).__name__}"
        )
    return dict(arguments)


def _source(path: Path) -> str | bytes:
    """The file for ``compile``, which decodes bytes itself unless they are UTF-16 or UTF-32."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("this is not a text file; save the Python source as UTF-8")
    return content


def _run_user_code(path: Path, action: Callable[[], T]) -> T:
    """Run a part of the user's file; whatever goes wrong there is a wrong call."""
    try:
        return action()
    except Exception as error:
        cause = f"{type(error).__name__}: {error}{place_in_problem_file(error)}"
        raise ValueError(f"cannot load {path}: {cause}") from error
