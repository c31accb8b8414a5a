"""The problems behind the files in fixtures/second_release, which that release itself wrote.

Neither the files nor these problems may change.
"""

import torch

import torchmmx as mmx
from torchmmx import design


def vector(*numbers):
    return torch.tensor(numbers, dtype=torch.float64)


def line_error(x, y):
    return (y[:, 0].exp() - x[0] - x[1] * y[:, 0]) ** 2


def best_line(**options):
    return {"f": line_error, "x0": vector(0, 0), "y": mmx.Box([-1], [1]), **options}


def disc_by_tangents():
    def tangent(x, y):
        return x[0] * y[:, 0].cos() + x[1] * y[:, 0].sin() - 1

    return {
        "f": lambda x, y: -(x[0] + x[1]) * y[:, 0],
        "x0": vector(3, -2),
        "y": mmx.Union(mmx.Box([1], [2]), mmx.Finite([[3.0]])),
        "for_all": [(tangent, mmx.Box([0], [6.3]))],
    }


def chain(count=300):
    """Sparse equalities hold every variable at the value of the first."""
    return {
        "f": lambda x, y: (x - y).pow(4).mean(1) + (x - y).square().mean(1),
        "x0": torch.linspace(-2, 5, count, dtype=torch.float64),
        "y": mmx.Finite([[0.0], [2.0]]),
        "eq": lambda x: x[1:] ** 3 + x[1:] - x[:-1] ** 3 - x[:-1],
    }


def monomials():
    """The best polynomial below t⁸ on [0, 1], for which the solver changes its coordinates."""

    def f(x, y):
        return 2**15 * y[:, 1] * (y[:, 0] ** 8 - y[:, :1] ** torch.arange(8) @ x)

    signs = mmx.Finite([[-1.0], [1.0]])
    return {"f": f, "x0": vector(*[0] * 8), "y": mmx.Product(mmx.Box([0], [1]), signs)}


def weights_by_name():
    return {
        "f": lambda x, y: (y @ x["w"] + x["b"] - 1).square() + x["w"].square().sum(),
        "x0": {"w": torch.tensor([1.0, -2.0]), "b": torch.tensor(4.0)},
        "y": mmx.Product(mmx.Box([0], [1]), mmx.Ball([0], 2)),
        "bounds": (-5, 5),
    }


# For each checkpoint: its problem, the iteration at which it was written, and the optimum.
LINE_ERROR = 0.27880158579**2
MINIMAX = {
    "dense": (best_line, 3, LINE_ERROR),
    "lbfgs": (lambda: best_line(hessian="lbfgs"), 3, LINE_ERROR),
    "exchange": (lambda: best_line(method="exchange"), 5, LINE_ERROR),
    "for_all": (disc_by_tangents, 3, -(2**0.5)),
    "sparse": (chain, 2, 2.0),
    "whitened": (monomials, 12, 1.0),
    "float32_dict": (weights_by_name, 2, 0.0),
}


def tank(t, y, u, theta):
    return theta[..., :1] * u - theta[..., 1:] * y


def pulsed_tank(engine):
    control = design.Piecewise(0, 1, pieces=3, duration=(1, None))
    experiment = design.Experiment(
        tank, {"y": 0}, controls={"u": control}, samples=design.Samples(4, (0.5, 5)), horizon=8
    )
    return {"experiment": experiment, "theta": mmx.Box([1, 0.5], [1, 1]), "engine": engine}


def quadratic(x, theta):
    return theta[..., 0] + theta[..., 1] * x[..., 0] + theta[..., 2] * x[..., 0] ** 2


def regression():
    return design.StaticExperiment(quadratic, {"x": design.Free(-1, 1)}, points=3)
