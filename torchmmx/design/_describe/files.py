"""design.json: written atomically, and read however an editor has saved it."""

from __future__ import annotations

import json
import os
from collections import Counter

from torchmmx._arguments import as_number
from torchmmx._monitor import replacing
from torchmmx._text import printable

from .designs import AnyDesign, Designs, as_designs, as_dict
from .variables import MOST_ENTRIES

FORMAT = "torchmmx-design"
VERSION = 1
MAX_BYTES = 4_000_000  # far above any real design, and still quick to parse
MAX_DEPTH = 16  # of nested lists and objects; a design needs 6, and the user's notes may have more
MAX_MESSAGE = 300  # characters: a few lines of a terminal
_TOO_DEEP = f"the file is nested more than {MAX_DEPTH} levels deep, too deep for a design"


def save(design: Designs, path: str | os.PathLike[str]) -> None:
    """Write a design, or a sequence with one for each experiment, as design.json."""
    parts = [as_dict(part) for part in as_designs(design)]
    several = isinstance(design, (list, tuple)) or len(parts) > 1
    body = {"experiments": parts} if several else parts[0]
    document = {"format": FORMAT, "version": VERSION, **body}
    write_text(path, json.dumps(document, indent=2, allow_nan=False) + "\n")


def write_text(path: str | os.PathLike[str], text: str, encoding: str = "utf-8") -> None:
    """Replace a file atomically. What the encoding lacks is written as a backslash escape."""
    with replacing(path) as file:
        file.write(text.encode(encoding, "backslashreplace"))


def load(path: str | os.PathLike[str]) -> AnyDesign | tuple[AnyDesign, ...]:
    """Read design.json: a design, or a tuple of them if the file lists several experiments.

    Raises ValueError, naming the file and the cause, for anything that is not a design.
    """
    with open(os.fspath(path), "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        document = _parse(data)
        _check_version(document)
        designs = as_designs(document)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)}: {_brief(str(error))}") from None
    return designs if "experiments" in document else designs[0]


def _parse(data: bytes) -> dict[str, object]:
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is larger than {MAX_BYTES:,} bytes, too large for a design")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    # Editors may put a byte-order mark first, and padding or DOS's end-of-file mark last.
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x00\x1a")
    if not text.strip():
        raise ValueError("the file is empty")
    try:
        document = json.loads(text, object_pairs_hook=_unique_keys, parse_int=float)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except json.JSONDecodeError as error:
        raise ValueError(
            f"not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}); use "
            "straight double quotes and decimal points, with no comments or trailing commas"
        ) from None
    _check_size(document, depth=0)
    if not isinstance(document, dict):
        raise ValueError("a design is a JSON object, in braces")
    return document


def _check_size(node: object, depth: int) -> None:
    if not isinstance(node, (dict, list)):
        return
    if depth >= MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    if len(node) > MOST_ENTRIES:
        raise ValueError(f"a list has more than {MOST_ENTRIES:,} entries, too large for a design")
    for child in node.values() if isinstance(node, dict) else node:
        _check_size(child, depth + 1)


def _unique_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found = dict(pairs)
    if len(found) < len(pairs):
        key, _ = Counter(key for key, _ in pairs).most_common(1)[0]
        raise ValueError(f"the key {key!r} appears twice; keep only one")
    return found


def _check_version(document: dict[str, object]) -> None:
    """A file without "format" and "version" is read as version 1."""
    if document.get("format", FORMAT) != FORMAT:
        raise ValueError(f"this is a {document['format']!r} file, not a design")
    if (version := as_number(document.get("version", VERSION), "version")) != VERSION:
        raise ValueError(
            f"the design's version is {version:g}, but this torchmmx reads version "
            f"{VERSION}; upgrade torchmmx"
        )


def _brief(message: str) -> str:
    """A message may quote the file, whose text is neither short nor safe for a terminal."""
    return printable(message if len(message) <= MAX_MESSAGE else f"{message[:MAX_MESSAGE]}...")
