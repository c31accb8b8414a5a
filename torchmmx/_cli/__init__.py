"""The ``torchmmx`` command. It exits 0 on success, 1 without it, and 2 on a wrong call."""

import errno
import os
import sys
import traceback
from collections.abc import Sequence

from .commands import evaluate, list_problems, run
from .loading import place_in_problem_file
from .parser import make_parser
from .terminal import notify

COMMANDS = {"list": list_problems, "run": run, "evaluate": evaluate}
STORAGE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


def main(argv: Sequence[str] | None = None) -> int:
    options = make_parser().parse_args(argv)
    try:
        success = COMMANDS[options.command](options)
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
