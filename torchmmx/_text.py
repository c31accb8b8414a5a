"""Showing users' text safely."""


def printable(text: str, keep: str = "") -> str:
    """`text` with its control characters spelled out, except those in `keep`."""
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)
