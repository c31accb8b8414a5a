"""The time limit and the signals, on a clock that the tests set."""

import signal
import time

import pytest

from torchmmx._monitor import Halt, Stop
from torchmmx._ranks import SOLO


@pytest.fixture
def clock(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def test_work_is_halted_only_after_its_grace(clock):
    stop = Stop(max_time=10)
    assert stop.reason() is None
    clock[0] = 111
    assert stop.reason() == "time_limit"
    stop.check(grace=2)
    stop.check(grace=0.5, since=111)
    assert stop.halted is None
    with pytest.raises(Halt, match="time_limit"):
        stop.check(grace=1)
    assert stop.halted == "time_limit"


def test_a_signal_reaches_nested_stops_and_outranks_the_limits(clock):
    before, outer, inner = signal.getsignal(signal.SIGTERM), Stop(), Stop(max_time=0)
    with outer.listening(), inner.listening():
        assert inner.agreed(SOLO) == "time_limit"
        assert inner.agreed(SOLO, out_of_iterations=True) == "iteration_limit"
        assert outer.agreed(SOLO, asked=True) == "interrupted" and outer.reason() is None
        signal.raise_signal(signal.SIGTERM)
        assert outer.reason() == inner.agreed(SOLO, out_of_iterations=True) == "interrupted"
    assert signal.getsignal(signal.SIGTERM) is before
