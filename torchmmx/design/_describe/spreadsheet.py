"""Text, cells and numbers, as spreadsheets and people in any country write them."""

from __future__ import annotations

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

SEPARATORS = (",", ";", "\t", "|", " ")

# No file says which of these it is in. Numbers read alike in all, so the headings decide.
_CODE_PAGES = (
    "cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932",
    "gb18030", "cp949", "cp950", "latin_1",
)  # fmt: skip
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx or .ods, and .xls, begin

_MISSING = {"", "-", "--", "---", ".", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan"}
_MISSING |= {"null", "none", "missing"}
_CENSORED = re.compile(r"[<>≤≥].*|blq|bql|b?lo[dq]|lloq|n\.?d\.?")
_PLAIN_SIGNS = str.maketrans("−–—‐’", "----'")
_LONGEST_NUMBER, _LONGEST_QUOTE = 400, 40  # characters; 1e308 written out has 309


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{other}' ])\d{{3}}(?:(?P=group)\d{{3}})*"
    digits = rf"(?:{grouped})(?:[{mark}]\d*)?|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{digits})", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Cell(NamedTuple):
    row: int  # from 1, as a spreadsheet counts
    heading: str
    text: str

    def fault(self, cause: str) -> ValueError:
        place = f"row {self.row}, column {quoted(self.heading)}"
        return ValueError(f"{place}: {quoted(self.text)} {cause}")


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}...")


def decodings(data: bytes) -> Iterator[str]:
    """The different texts that the bytes may stand for, the likeliest first."""
    if data.startswith(_WORKBOOKS):
        raise ValueError("this is a workbook, not text; save its sheet as CSV")
    marked = json.detect_encoding(data)
    wide = ("utf-16-le", "utf-16-be") if b"\0" in data.rstrip(b"\0") else ()
    seen = set()
    for encoding in (marked, *wide, *_CODE_PAGES):
        with suppress(UnicodeDecodeError):
            text = data.removeprefix(b"\xef\xbb\xbf").decode(encoding)
            text = text.replace("\ufeff", "").rstrip("\0\x1a")
            if text not in seen:
                seen.add(text)
                yield re.sub("\r{0,2}\n|\r", "\n", text)


def rows_of(text: str, separator: str, first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The number and the trimmed cells of each row of `text`, which begins with row `first`."""
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # Strict, since an unclosed quote would swallow the rows after it.
    closed = (re.sub(r'" +(?=[,;\t|\n])', '"', line) for line in lines)
    reader = csv.reader(closed, delimiter=separator, skipinitialspace=True, strict=True)
    number = first
    try:
        for cells in reader:
            yield number, [cell.strip() for cell in cells]
            number += 1
    except csv.Error as error:
        raise ValueError(f"row {number} is not CSV ({error}); check its quotes") from None


def plain(text: str) -> str:
    """Without case, invisible marks, typographic signs, or the marks that force a cell to text."""
    if not text.isascii():
        visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
        text = unicodedata.normalize("NFKC", visible).translate(_PLAIN_SIGNS)
    if text.startswith('="'):
        text = text[1:].strip('"')
    return text.strip().strip("'").casefold()


def is_missing(text: str) -> bool:
    return plain(text) in _MISSING


def is_words(text: str) -> bool:
    """Whether a cell is a remark or a unit, as opposed to a reading, however badly typed."""
    text = plain(text)
    return not (re.match(r"[-+.,=~ ]*\d(?!/[^\W\d])", text) or _CENSORED.fullmatch(text))


def numbers(cells: Sequence[Cell], separator: str) -> list[float]:
    """The cells' values. One such as 1,234 takes the decimal mark that the others show."""
    readings = [values_of(cell) for cell in cells]
    shown = {mark for each in readings if len(each) == 1 for mark in each}
    # Semicolons come with decimal commas. After a tab, a comma could be either.
    usual = "," if separator == ";" else "."
    values = []
    for cell, each in zip(cells, readings, strict=True):
        if len(set(each.values())) == 1:
            values.append(next(iter(each.values())))
        elif len(shown) == 1:
            values.append(each[next(iter(shown))])
        elif not shown and usual in cell.text:
            values.append(each[usual])
        else:
            low, high = sorted(each.values(), key=abs)
            raise cell.fault(
                f"may mean {low:g} or {high:g}; use one decimal mark and no thousands "
                "separators, and if it is a decimal mark, add a 0 at the end"
            )
    return values


def values_of(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that it allows; an error if it has none."""
    text = plain(cell.text)
    found = {}
    # NFKC would turn the superscript of 10³ into the digit of 103.
    if len(text) <= _LONGEST_NUMBER and not any(c.isdigit() > c.isdecimal() for c in cell.text):
        for mark, pattern in _NUMBERS.items():
            if match := pattern.fullmatch(text):
                found[mark] = float(text.replace(match["group"] or " ", "").replace(mark, "."))
    if _CENSORED.fullmatch(text):
        raise cell.fault(
            "is a limit, not a reading; enter the measured value, or leave the cell empty"
        )
    if not found:
        raise cell.fault("is not a number; give plain numbers, without units or remarks")
    if not all(map(math.isfinite, found.values())):
        raise cell.fault("is too large a number")
    return found
