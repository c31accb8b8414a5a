"""Small problems that several test files share, as keyword arguments of `minimax`."""

import torch

import torchmmx as mmx

UNIT = mmx.Box(0, 1)


def vector(*entries, device="cpu"):
    return torch.tensor(entries, dtype=torch.float64, device=device)


def smooth(objective, *x0, **more):
    """An ordinary nonlinear programme."""
    return {
        "f": lambda x, i: objective(x).expand(len(i)),
        "x0": vector(*x0),
        "y": mmx.Finite(1),
        **more,
    }


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def monomial(degree, device="cpu"):
    """The best approximation to t^degree from below its degree. Its error is 2^(1 - degree)."""
    powers = torch.arange(degree, device=device)
    return {
        "f": lambda x, y: y[:, 1] * (y[:, 0] ** degree - y[:, :1] ** powers @ x),
        "x0": torch.zeros(degree, dtype=torch.float64, device=device),
        "y": mmx.Box([-1, -1], [1, 1]),
    }


def everything(device="cpu"):
    """Bounds, both kinds of constraint and a for_all constraint at once."""

    def f(x, y):
        return (x - y).square().sum(1) + torch.sin(3 * y[:, 0]) * x[1]

    return {
        "f": f,
        "x0": vector(1.5, -1.0, 0.5, device=device),
        "y": mmx.Box([-1, 0, 0], [1, 1, 0.5]),
        "bounds": (-2, [2, 2, 0.7]),
        "eq": lambda x: x @ x - 1,
        "ineq": lambda x: x[0] - x[1] + 0.3,
        "for_all": [(lambda x, y: y @ x[:2] - 0.8, mmx.Ball([0, 0], 1))],
    }


def events(result):
    return "".join(record.event for record in result.history)


def identity_with(backward):
    """The identity, whose gradient is `backward(gradient)`."""

    class Identity(torch.autograd.Function):
        @staticmethod
        def forward(ctx, value):
            return value.clone()

        @staticmethod
        def backward(ctx, gradient):
            return backward(gradient)

    return Identity.apply
