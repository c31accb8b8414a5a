"""What fit.png shows."""

import math

import pytest

from tests.design.models import decay_experiment
from torchmmx import design
from torchmmx.design._output.sheet import Sheet


@pytest.mark.parametrize(("last", "scale"), [(2, "linear"), (16, "log")])
def test_estimates_subjects_and_the_axis(tmp_path, monkeypatch, last, scale):
    times = [last * step / 4 for step in range(1, 5)]
    rows = [f"{name},{t},{3 * math.exp(-0.5 * t)}" for name in "abc" for t in times]
    (tmp_path / "table.csv").write_text("\n".join(["ID,time,y", *rows]))
    fitted = design.fit(
        decay_experiment([1]), {}, tmp_path / "table.csv", [2, 0.4],
        parameters=["size", "rate"], starts=1, engine="collocation",
    )  # fmt: skip
    figures = []
    monkeypatch.setattr(Sheet, "png", lambda page: figures.append(page.figure) or b"")
    design.report(fitted, tmp_path)
    (figure,) = figures
    assert any("rate = 0.5 ±" in text.get_text() for text in figure.texts)
    marks = [line for line in figure.axes[0].lines if line.get_label().startswith("readings")]
    assert len({line.get_color() for line in marks}) == 3
    assert figure.axes[0].get_yscale() == scale
