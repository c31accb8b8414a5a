"""The command's remarks, which stay out of the output that a script may read."""

import sys

from torchmmx._text import show


def notify(text: str) -> None:
    show(f"torchmmx: {text}", sys.stderr)
