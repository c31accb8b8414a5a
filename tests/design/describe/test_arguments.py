"""Wrong calls are refused with their cause."""

import math

import pytest
import torch

import torchmmx as mmx
from tests.design.models import decay, decay_experiment, regression
from torchmmx import design
from torchmmx.design import Free, Piecewise, Samples


def experiment(**changes):
    given = {"model": decay, "initial": {"y": 1}, "samples": Samples(2), "horizon": 10}
    return design.Experiment(**given | changes)


def optimize(**changes):
    given = {"experiment": decay_experiment(Samples(2)), "theta": [1, 1]}
    return design.optimize(**given | changes)


def score(given, **changes):
    controlled = experiment(controls={"u": Piecewise(0, 1, pieces=2)}, **changes)
    return design.information(controlled, {"sample_times": [1, 2]} | given, [1.0])


PROFILE = {"controls": {"u": {"levels": [0, 1], "switch_times": [1]}}}

CASES = {
    "reversed": lambda: Free(2, 1),
    "start must lie in": lambda: Free(0, 1, start=2),
    "upper must be finite": lambda: Free(0, math.inf),
    "at least 1": lambda: Samples(0),
    "must be an integer": lambda: Samples(2.5),
    "gap must be a pair": lambda: Samples(2, gap=0.5),
    "cannot start below 0": lambda: Samples(2, gap=(-1, 1)),
    "needs pieces": lambda: Piecewise(0, 1),
    "must ascend": lambda: Piecewise(0, 1, switch_times=[2, 1]),
    "make 3 pieces, not 2": lambda: Piecewise(0, 1, pieces=2, switch_times=[0, 1]),
    "has 2 entries; give one number, or 3": lambda: Piecewise.fixed([0, 1], [1], linear=True),
    "sample_times needs a horizon of at least 12": lambda: experiment(samples=Samples(4, (3, 5))),
    "needs a horizon of at least 11": lambda: experiment(samples=[11]),
    "control u last 8 at most": lambda: experiment(controls={"u": Piecewise(0, 1, 2, (1, 4))}),
    "cannot be negative": lambda: experiment(samples=[-1]),
    r"design.Samples\(3\)": lambda: experiment(samples=3),
    "horizon must be positive": lambda: experiment(horizon=0),
    "initial must be a dict": lambda: experiment(initial=[1]),
    "initial.y must be a number": lambda: experiment(initial={"y": (0, 1)}),
    "limits names 'z'": lambda: experiment(limits={"z": (0, 1)}),
    "not both": lambda: experiment(noise_std=1, noise_variance=1),
    "noise_variance must be a positive": lambda: experiment(noise_variance=0),
    "not positive definite": lambda: experiment(noise_variance=[[1, 2], [2, 1]]),
    "covers 2 responses, but there are 1": lambda: score(PROFILE, noise_std=[1, 2]),
    "observe returned shape": lambda: score(PROFILE, observe=lambda y, theta: y.sum()),
    "model returned shape": lambda: score(PROFILE, model=lambda t, y, u, theta: y[..., 0]),
    "3 runs cannot cover 4 points": lambda: regression(4, runs=3),
    "lacks controls.u.levels": lambda: score({}),
    "sets .'initial.z'.": lambda: score(PROFILE | {"initial": {"z": 1}}),
    "has 1 levels": lambda: score({"controls": {"u": {"levels": [0], "switch_times": [1]}}}),
    "wrong kind": lambda: design.information(regression(2), {"sample_times": [1]}, [1, 1]),
    "2 experiments but 1 designs": lambda: design.evaluate(
        [experiment()] * 2, {"sample_times": [1]}, [1]
    ),
    "experiment must be": lambda: optimize(experiment=decay),
    "criterion must be": lambda: optimize(criterion="Ds"),
    "engine must be": lambda: optimize(engine="euler"),
    "method must be": lambda: optimize(method="newton"),
    "tol must be": lambda: optimize(tol="tight"),
    "starts must be at least 1": lambda: optimize(starts=0),
    "max_iter must be at least 0": lambda: optimize(max_iter=-1),
    "callbacks must be": lambda: optimize(callbacks=print),
    "one point of shape": lambda: optimize(theta=torch.ones(3, 2)),
    "theta must be finite": lambda: optimize(theta=[1, math.nan]),
    r"not Finite\(k\)": lambda: optimize(theta=mmx.Finite(3)),
    "subset must list": lambda: optimize(subset=["k"]),
    "2 different names": lambda: optimize(parameters=["a", "a"]),
    "nominal has 1 entries": lambda: optimize(nominal=[1]),
    "can be zero": lambda: optimize(theta=mmx.Box([-1, 1], [2, 2]), relative=True),
    "start has 3 entries": lambda: optimize(start={"sample_times": [1, 2, 3]}),
    "nothing free": lambda: optimize(experiment=decay_experiment([0, 1]), standardized=True),
    "MPS lacks": lambda: optimize(device="mps"),
}


@pytest.mark.parametrize("cause", CASES)
def test_refused(cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        CASES[cause]()
