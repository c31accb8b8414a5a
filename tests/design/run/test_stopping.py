"""Time limits and signals in every stage of a run, and sizes that are refused."""

import math
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch

import torchmmx as mmx
from tests.design.models import decay_experiment, regression
from torchmmx import design
from torchmmx._monitor.progress import ProgressBar
from torchmmx.design._run import context as _context

DECAY = {"experiment": decay_experiment(design.Samples(2)), "theta": mmx.Box([1, 1], [1, 2])}
STATIC = {"experiment": regression(2), "theta": mmx.Box([1, 1], [1, 2]), "standardized": True}


class Stopper:
    """Sends a signal at a given pulse of a stage, and moves it back past every grace."""

    def __init__(self, stage, after=3):
        self.stage, self.left, self.stages, self.later = stage, after, [], 0

    def __call__(self, record):
        pass

    def show_stage(self, stage):
        self.stages += [stage] * (stage not in self.stages)
        self.later += self.left < 0
        self.left -= self.stage in stage
        if self.left == 0:
            self.left = -1
            signal.raise_signal(signal.SIGTERM)
            signal.getsignal(signal.SIGTERM).made_at -= 2 * _context.CHECK_GRACE


def test_displays_are_called_on_the_thread_of_the_run_alone(monkeypatch):
    monkeypatch.setattr("torchmmx._ode._kernel.integration.thread_count", lambda: 2)
    threads = set()

    class Display(Stopper):
        def show_stage(self, stage):
            threads.add(threading.current_thread())
            time.sleep(1e-4)  # as output does, this lets the other thread take a task

    design.optimize(**DECAY, engine="compiled", max_iter=0, callbacks=[Display("")])
    assert threads == {threading.current_thread()}


def trace(result):
    return result.status, result.value, result.engine, [each.value for each in result.history]


@pytest.mark.parametrize(
    "problem, stages",
    [
        (DECAY, ["choosing", "from start 1", "checking", "adjoint", "final check"]),
        (STATIC | {"starts": 2}, ["local designs", "round 1", "from start 2", "final check"]),
    ],
)
def test_a_signal_cuts_any_stage_and_the_resumed_run_is_bit_identical(tmp_path, problem, stages):
    whole = design.optimize(**problem)
    assert whole.success
    path = tmp_path / "run.pt"
    for stage in stages:
        stopper = Stopper(stage)
        cut = design.optimize(**problem, checkpoint=path, callbacks=[stopper])
        assert (cut.status, cut.success) == ("interrupted", False), stage
        assert stopper.later <= 6 and cut.design is not None and cut.summary()
    assert trace(design.optimize(**problem, checkpoint=path)) == trace(whole)


def test_a_signal_in_the_middle_of_a_late_iteration_keeps_the_progress(tmp_path):
    options = DECAY | {"engine": "collocation", "start": {"sample_times": [2, 4]}}
    whole, stopper = design.optimize(**options), Stopper("never")

    def arm(record):
        stopper.stage = "solving" if record.iteration == 3 else stopper.stage

    cut = design.optimize(**options, checkpoint=tmp_path / "run.pt", callbacks=[arm, stopper])
    assert cut.status == "interrupted" and "only the solver's own" in cut.message
    assert whole.history[0].value < cut.value <= whole.value + 1e-6
    assert trace(design.optimize(**options, checkpoint=tmp_path / "run.pt")) == trace(whole)


def test_all_ranks_stop_when_one_is_cut_short(tmp_path):
    program = [sys.executable, "-m", "tests.design.run.ranks_program"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    options = {"cwd": Path(__file__).parents[3], "env": os.environ | loopback, "text": True}
    ranks = [
        subprocess.Popen([*program, rank, tmp_path / "group"], stdout=subprocess.PIPE, **options)
        for rank in "01"
    ]
    try:
        for rank in ranks:
            assert rank.communicate(timeout=60)[0].split()[-4:] == ["interrupted"] * 4
    finally:
        for rank in ranks:
            rank.kill()


def test_max_time_ends_the_screening_of_a_slow_model(monkeypatch):
    calls, clock = [], time.monotonic

    def model(x, theta):
        calls.append(None)
        return theta * x

    # Every call of the model seems to take a minute.
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 60 * len(calls))
    experiment = design.StaticExperiment(model, {"x": design.Free(0, 1)}, points=1)
    result = design.optimize(experiment, mmx.Box([1], [2]), max_time=30)
    assert result.status == "time_limit" and math.isnan(result.value) and len(calls) <= 3
    assert 0 <= result.design.points["x"].item() <= 1


def test_ctrl_c_reaches_the_caller_of_evaluate():
    def model(x, theta):
        signal.default_int_handler(signal.SIGINT, None)

    experiment = design.StaticExperiment(model, {"x": design.Free(0, 1)}, points=1)
    with pytest.raises(KeyboardInterrupt):
        design.evaluate(experiment, design.StaticDesign({"x": [1]}, [1]), [1.0])


def test_the_bar_names_each_stage_and_its_place(capsys):
    stopper, bar = Stopper("never"), ProgressBar("line")
    design.optimize(regression(2), [1, 1], starts=2, callbacks=[stopper, bar])
    bar.close()
    assert stopper.stages[0] == "stage 1/5 (choosing a start)"
    assert "stage 3/5 (search among optima, round 1)" in stopper.stages
    assert "line, stage 5/5 (final check)" in capsys.readouterr().err


@pytest.mark.parametrize(
    "build, limit",
    [
        (lambda: design.Samples(10**6), "2,000"),
        (lambda: design.Piecewise(0, 1, pieces=10**12), "2,000"),
        (lambda: regression(10**9), "10,000"),
        (lambda: design.optimize(decay_experiment([1.0] * 10_001), [1, 1]), "10,000"),
        (lambda: design.optimize(regression(2), mmx.Simplex(10**6)), "500"),
        (lambda: design.optimize(regression(2), [1.0] * 501), "500"),
        (lambda: mmx.Simplex(10**12), "10,000,000"),
        (lambda: mmx.Box(torch.zeros(1).expand(10**12), 1), "10,000,000"),
        (lambda: mmx.Ball(torch.zeros(1).expand(10**12), 1), "10,000,000"),
        (lambda: mmx.Finite(10**12), "100,000,000"),
    ],
)
def test_a_size_past_its_limit_is_refused(build, limit):
    with pytest.raises(ValueError, match=f"over the limit of {limit}:"):
        build()
