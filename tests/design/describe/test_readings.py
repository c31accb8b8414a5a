"""readings.csv, however a spreadsheet or a person has saved it."""

import csv
import io
import math
import random

import pytest

from torchmmx.design._describe import Columns, read_readings

COLUMNS = Columns({"time": None}, ("Plasma µg", "urine"))
HEADER = "time,Plasma µg,urine\n"


def read(tmp_path, content, columns=COLUMNS):
    path = tmp_path / "readings.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    found = read_readings(path, columns)
    pairs = zip(found.settings, found.values, strict=True)
    return [[None if math.isnan(v) else v for v in (*at, *values)] for at, values in pairs]


def saved(rng):
    """A random table, and the bytes of one of the many ways to save it."""
    table = [
        [0.5 * rng.randrange(1, 99, 2)]
        + [rng.choice([None, *[round(rng.gauss(0, 10) ** 3, rng.randrange(5))] * 3]) for _ in "ab"]
        for _ in range(rng.randrange(1, 9))
    ]
    table[0][1] = 1.25
    separator, mark = rng.choice(",;\t|"), rng.choice(".,")
    form = rng.choice(["{}", "{:.10E}", "{:,}", " {:+} "])
    marks = str.maketrans(".,", mark + rng.choice([".,".replace(mark, ""), "\xa0", "'"]))
    missing = rng.choice(["", "NA", "n/a", "-", "#N/A", " ", "NaN"])
    case = rng.choice([str, str.capitalize, lambda name: name.encode().upper().decode()])
    header = [case(name) + rng.choice(["", " ", " (h)"]) for name in HEADER.strip().split(",")]
    rows = [[*header, "Notes"]] + [["h", "mg/L", "mg/L", ""]] * rng.randrange(2)
    for numbers in table:
        cells = [missing if v is None else form.format(v).translate(marks) for v in numbers]
        rows.append([*cells, rng.choice(["", 'late; "cloudy", 2nd\ntube'])])
        rows += [[""] * 4] * rng.randrange(2)
    order, margin = rng.sample(range(4), 4), [""] * rng.randrange(2)
    rows = [margin + [row[index] for index in order] for row in rows]
    title = rng.choice([[], [["Urine, over time; run 3"], []], [["sep=;"]], [["time", "9:30"]]])
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = rng.choice(["\n", "\r\n"])
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(
        title + rows
    )
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850"]
    return [row for row in table if row[1:] != [None] * 2], text.getvalue().encode(
        rng.choice(encodings)
    )


def test_how_a_table_was_saved_makes_no_difference(tmp_path):
    rng = random.Random(0)
    for _ in range(250):
        table, content = saved(rng)
        assert read(tmp_path, content) == table, content


def test_a_damaged_file_is_read_or_refused_by_name(tmp_path):
    rng, refused = random.Random(1), 0
    for _ in range(250):
        content = bytearray(saved(rng)[1])
        for _ in range(rng.randrange(1, 4)):
            at = rng.randrange(len(content))
            content[at : at + rng.randrange(3)] = rng.choice([b'"', b"\0", b",", rng.randbytes(2)])
        try:
            table = read(tmp_path, bytes(content))
        except ValueError as error:
            assert "readings.csv: " in str(error) and str(error).isprintable()
            refused += 1
        else:
            assert all(math.isfinite(v) for row in table for v in row if v is not None)
    assert 25 < refused < 250


REFUSED = {
    "is empty": "\n",
    "larger than 4,000,000 bytes": HEADER + " " * 4_000_000,
    "workbook": b"PK\x03\x04",
    "no header has a column for 'time'": "hour,urine\n1,2",
    "no reading under the header": HEADER + "1,,\n",
    "row 1: the experiment has no 'plamsa'": "time,plamsa,urine\n1,2,3",
    r"row 3, column 'urine': '3 mg' is not a number": HEADER + "1,2,3\n2,2,3 mg",
    "row 2, column 'time': '<0.05' is a limit": HEADER + "<0.05,2,3",
    "'10³' is not a number": HEADER + "1,2,10³",
    "'1e999' is too large": HEADER + "1,2,1e999",
    "row 3 has a reading but no time": HEADER + "1,2,3\n,2,3",
    "row 2 has 5 cells.*semicolons": HEADER + "1,2,5,3,5",
    "row 3, column 'time': '2;2;3'": HEADER + "1,2,3\n2;2;3",
    "row 3, column 'time': 'mean'": HEADER + "1,2,3\nmean,2,3",
    "row 2, column 'urine': 'BLQ'": HEADER + ",,BLQ\n1,2,3",
    "row 2.*may mean 1.234 or 1234": "time\turine\n1\t1,234",
    "row 2 is not CSV": HEADER + '1,2,"3\n2,2,3\n',
    r"'urine \(mean\)', 'urine \(sd\)' all stand for": "time,urine (mean),urine (sd)\n1,2,3",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_row(tmp_path, cause):
    with pytest.raises(ValueError, match=f"readings.csv: .*{cause}"):
        read(tmp_path, REFUSED[cause])


def test_replicates_may_stand_side_by_side(tmp_path):
    table = read(tmp_path, "time;urine 1;urine 2\n1;2,5;3,500\n1;4;")
    assert table == [[1, None, 2.5], [1, None, 3.5], [1, None, 4]]


def test_case_tells_names_apart_where_it_must_and_a_fixed_input_may_be_left_out(tmp_path):
    columns = Columns({"x": None, "X": None, "pH": 7.0}, ("response",), unnamed=True)
    assert read(tmp_path, "X  rate  x\n1  2  3\n", columns) == [[3, 1, 7, 2]]
