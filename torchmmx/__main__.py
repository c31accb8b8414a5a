"""``python -m torchmmx`` is the ``torchmmx`` command."""

from torchmmx._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
