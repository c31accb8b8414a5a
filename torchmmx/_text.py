"""Showing users' text safely."""

import sys
from typing import TextIO


def printable(text: str, keep: str = "") -> str:
    """`text` with its control characters spelled out, except those in `keep`."""
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def show(text: str, stream: TextIO | None = None) -> None:
    """Print, and spell out what would steer the terminal or is not in the stream's code page."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    safe = printable(text, keep="\n").encode(encoding, "backslashreplace").decode(encoding)
    print(safe, file=stream)
