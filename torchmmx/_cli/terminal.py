"""The command's remarks, which stay out of the output that a script may read."""

import io
import sys

from torchmmx._text import show

_MAY_RAISE = ("strict", "surrogateescape")  # Python's defaults for stdout; stderr always escapes


def notify(text: str) -> None:
    show(f"torchmmx: {text}", sys.stderr)


def escape_unencodable() -> None:
    """Keep a problem file's `print` from failing on a character that the code page lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in _MAY_RAISE:
        sys.stdout.reconfigure(errors="backslashreplace")
