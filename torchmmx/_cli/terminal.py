"""Printing text that may hold a user's names, without letting it steer the terminal."""

import sys
from typing import TextIO

from torchmmx._text import printable


def show(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    print(
        printable(text, keep="\n").encode(encoding, "backslashreplace").decode(encoding),
        file=stream,
    )


def notify(text: str) -> None:
    show(f"torchmmx: {text}", sys.stderr)
