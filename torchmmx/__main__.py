"""``python -m torchmmx`` is the ``torchmmx`` command."""

from ._cli import program

if __name__ == "__main__":
    raise SystemExit(program())
