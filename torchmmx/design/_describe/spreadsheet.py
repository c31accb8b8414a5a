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

# A file does not say which of these code pages it is in. Numbers read alike in all of them, so the
# reader takes the one in which the headings match.
_CODE_PAGES = (
    "cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932",
    "gb18030", "cp949", "cp950", "latin_1",
)  # fmt: skip
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx or .ods, and .xls, begin

_MISSING = {
    "", "-", "--", "---", ".", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null",
    "none", "missing",
}  # fmt: skip
# A limit in place of a value: "<0.05", "below the limit of quantification", "not detected".
_CENSORED = re.compile(r"[<>≤≥].*|blq|bql|b?lo[dq]|lloq|n\.?d\.?")
_LIMIT = re.compile(r"([<>≤≥])=? *([-+.,\d].*)")  # "<0.05"
_UNQUANTIFIED = re.compile(r"<? *(?:blq|bql|[bl]?loq)")  # the limit is in another column
# A digit after any signs and marks, unless it begins a unit such as 1/h.
_STARTS_AS_NUMBER = re.compile(r"[-+.,=~ ]*\d(?!/[^\W\d])")
_PLAIN_SIGNS = str.maketrans("−–—‐’", "----'")
_LONGEST_NUMBER = 400  # characters; 1e308 written out has 309
_LONGEST_QUOTE = 40  # characters of a cell that a message repeats


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    """Numbers with this decimal mark. Thousands may be grouped by the `other` mark, an apostrophe
    or a space, which the group "group" captures; such a number has no exponent."""
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{other}' ])\d{{3}}(?:(?P=group)\d{{3}})*"
    grouped = rf"(?:{thousands})(?:[{mark}]\d*)?"
    ungrouped = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{grouped}|{ungrouped})", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}  # by decimal mark


class Cell(NamedTuple):
    row: int  # from 1, as a spreadsheet counts
    heading: str
    text: str

    def fault(self, cause: str) -> ValueError:
        """The error to raise for this cell; `cause` goes on from its quoted text."""
        place = f"row {self.row}, column {quoted(self.heading)}"
        return ValueError(f"{place}: {quoted(self.text)} {cause}")


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}...")


def decodings(data: bytes) -> Iterator[str]:
    """The different texts that the bytes may stand for, the likeliest first, with \\n line ends."""
    if data.startswith(_WORKBOOKS):
        raise ValueError("this is a workbook, not text; save its sheet as CSV")
    detected = json.detect_encoding(data)  # UTF-8, -16 or -32, from a mark or the first bytes
    wide = ("utf-16-le", "utf-16-be") if b"\0" in data.rstrip(b"\0") else ()
    seen = set()
    for encoding in (detected, *wide, *_CODE_PAGES):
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
    # The reader is strict, since an unclosed quote would swallow the rows after it. It would then
    # also refuse spaces after a closing quote, so those are removed first.
    tidied = (re.sub(r'" +(?=[,;\t|\n])', '"', line) for line in lines)
    reader = csv.reader(tidied, delimiter=separator, skipinitialspace=True, strict=True)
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
    return not (_STARTS_AS_NUMBER.match(text) or _CENSORED.fullmatch(text))


def is_unquantified(text: str) -> bool:
    """Whether a cell says in words that it is below the limit of quantification."""
    return bool(_UNQUANTIFIED.fullmatch(plain(text)))


def split_limit(text: str) -> tuple[int, str]:
    """The side of a reading, and its number: 1 for "<0.05", −1 for ">20", and 0 for a value."""
    if match := _LIMIT.fullmatch(text.strip("' ")):
        return (1 if match[1] in "<≤" else -1), match[2]
    return 0, text


def numbers(cells: Sequence[Cell], separator: str) -> list[float]:
    """The cells' values. An ambiguous one, such as 1,234, takes the decimal mark that the others
    show. If they show none, it must hold the mark that is usual with this separator."""
    meanings = [values_of(cell) for cell in cells]
    shown_marks = {mark for by_mark in meanings if len(by_mark) == 1 for mark in by_mark}
    # Semicolons come with decimal commas. After a tab, a comma could be either.
    usual_mark = "," if separator == ";" else "."
    values = []
    for cell, by_mark in zip(cells, meanings, strict=True):
        if len(set(by_mark.values())) == 1:
            values.append(next(iter(by_mark.values())))
        elif len(shown_marks) == 1:
            values.append(by_mark[next(iter(shown_marks))])
        elif not shown_marks and usual_mark in cell.text:
            values.append(by_mark[usual_mark])
        else:
            low, high = sorted(by_mark.values(), key=abs)
            raise cell.fault(
                f"may mean {low:g} or {high:g}; use one decimal mark and no thousands "
                "separators, and if it is a decimal mark, add a 0 at the end"
            )
    return values


def values_of(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that it allows; an error if it has none."""
    text = plain(cell.text)
    found = {}
    # `plain` turns 10³ into 103, so a superscript is sought in the original text.
    has_superscript = any(c.isdigit() and not c.isdecimal() for c in cell.text)
    if len(text) <= _LONGEST_NUMBER and not has_superscript:
        for mark, pattern in _NUMBERS.items():
            if match := pattern.fullmatch(text):
                found[mark] = float(text.replace(match["group"] or " ", "").replace(mark, "."))
    if _CENSORED.fullmatch(text):
        raise cell.fault(
            "is a limit, not a number; write a censored reading as <0.05, or add a column LLOQ"
        )
    if not found:
        raise cell.fault("is not a number; give plain numbers, without units or remarks")
    if not all(map(math.isfinite, found.values())):
        raise cell.fault("is too large a number")
    return found
