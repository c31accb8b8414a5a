"""A report that is cut short costs none of the run's results."""

import signal
import time
from pathlib import Path

import pytest

from torchmmx.design._output import pictures as _pictures
from torchmmx.design._run import comparison as _comparison

from .samples import result_in, write

LINE = """\
import torchmmx as mmx
from torchmmx import design

def problem():
    model = lambda x, theta: theta[..., :1] * (-theta[..., 1:] * x).exp()
    experiment = design.StaticExperiment(model, {"x": design.Free(0, 5)}, points=2)
    return {"experiment": experiment, "theta": mmx.Box([1, 1], [2, 2])}
"""


def assert_results_are_whole():
    assert result_in("out")["success"]
    assert Path("out/design.json").exists() and Path("out/schedule.csv").exists()
    assert not Path("out/comparison.png").exists()


def before_the_comparison(monkeypatch, action):
    solve = _comparison.solve_design
    monkeypatch.setattr(_comparison, "solve_design", lambda *given: (action(), solve(*given))[1])


@pytest.fixture(autouse=True)
def default_handlers():
    """A background job starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_skips_the_comparison(cli, monkeypatch, number):
    write(LINE)
    before_the_comparison(monkeypatch, lambda: signal.raise_signal(number))
    assert cli("run mine.py --out out").code == 0
    assert_results_are_whole()
    assert "was interrupted" in Path("out/report.txt").read_text()
    assert Path("out/design.png").exists()


def test_a_second_signal_ends_the_report_at_once(cli, monkeypatch):
    write(LINE)
    before_the_comparison(monkeypatch, lambda: [signal.raise_signal(signal.SIGINT) for _ in "12"])
    assert cli("run mine.py --out out").code == 1
    assert_results_are_whole()


def test_the_time_limit_covers_the_comparison(cli, monkeypatch):
    write(LINE)
    clock = time.monotonic
    before_the_comparison(
        monkeypatch, lambda: monkeypatch.setattr(time, "monotonic", lambda: clock() + 1000)
    )
    assert "the time was up" in cli("run mine.py --out out --max-time 1000").out
    assert_results_are_whole()


def test_the_design_is_drawn_once(cli, monkeypatch):
    write(LINE)
    draw, drawn = _pictures.design_picture, []
    monkeypatch.setattr(_pictures, "design_picture", lambda r: drawn.append(draw(r)) or drawn[-1])
    assert cli("run mine.py --out out").code == 0
    assert drawn == [Path("out/design.png").read_bytes()]
    events = b"".join(path.read_bytes() for path in Path("out").glob("events.*"))
    assert events.count(drawn[0]) == events.count(Path("out/comparison.png").read_bytes()) == 1
