"""Values as text: users' text shown safely, and numbers that JSON can hold."""

import math
import sys
from collections.abc import Mapping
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


def jsonable(value: object) -> object:
    """Plain JSON values. JSON has no NaN or infinity, so those become null."""
    if hasattr(value, "tolist"):  # a tensor; importing torch here would slow the command's start
        return jsonable(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): jsonable(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
