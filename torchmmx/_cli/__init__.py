"""The ``torchmmx`` command. It exits 0 on success, 1 without it, and 2 on a wrong call."""

import errno
import gc
import importlib
import os
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable, Sequence

from .loading import place_in_problem_file
from .parser import make_parser
from .terminal import escape_unencodable, notify

STORAGE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
"""A full or failing disk is not a wrong call, so the command exits 1 on these."""

COLLECT_AFTER = 20_000
"""New objects between garbage collections. Python's 700 suits programs that import far less."""


def program() -> int:
    """The command in a process of its own, whose output and garbage collector it may tune."""
    escape_unencodable()
    options = make_parser().parse_args()
    # The objects that torch creates on import live to the end, so searching them for garbage is
    # wasted time. The collector is off during the import, and gc.freeze hides them from then on.
    gc.disable()
    _command(options.command)
    gc.freeze()
    gc.set_threshold(COLLECT_AFTER)
    gc.enable()
    return _execute(options)


def main(argv: Sequence[str] | None = None) -> int:
    """The command inside another program."""
    return _execute(make_parser().parse_args(argv))


def _command(name: str) -> Callable[[Namespace], bool]:
    """Imported only on demand, so that --help, a wrong flag and `list` need not wait for torch."""
    module = importlib.import_module(".listing" if name == "list" else ".commands", __name__)
    return module.COMMANDS[name]


def _execute(options: Namespace) -> int:
    """Run the chosen command, and turn its outcome or its error into an exit status."""
    command = _command(options.command)
    try:
        success = command(options)
        sys.stdout.flush()
        return 0 if success else 1
    except BrokenPipeError:
        # The reader left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        notify("interrupted")
        return 1
    except (ValueError, TypeError, ImportError, OSError) as error:
        if getattr(options, "verbose", False):
            traceback.print_exc()
        notify(f"error: {error}{place_in_problem_file(error)}")
        return 1 if isinstance(error, OSError) and error.errno in STORAGE_FAULTS else 2
