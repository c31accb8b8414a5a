import pytest

import torchmmx as mmx
from torchmmx.problems import catalog


def test_each_iteration_gets_a_row_under_its_headings(capsys):
    result = mmx.minimax(**catalog()["HS071"].problem(), verbose=True, max_iter=5)
    heading, *rows = capsys.readouterr().out.splitlines()
    value_ends = heading.index("worst case") + len("worst case")
    assert len(rows) >= len(result.history) > 1
    for row, record in zip(rows, result.history, strict=False):
        iteration, value = row[:value_ends].split()
        assert (int(iteration), float(value)) == (record.iteration, pytest.approx(record.value))
        assert row[len(heading) :].strip() == record.event
