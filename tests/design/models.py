"""Small models whose sensitivities are known in closed form."""

import torch

from torchmmx import design


def vector(*numbers):
    return torch.tensor(numbers, dtype=torch.float64)


def decay(t, y, u, theta):
    """The rate constant is the last parameter."""
    return -theta[..., -1:] * y


def decay_experiment(samples, horizon=5, **options):
    """y = a exp(-k t), with theta = (a, k)."""
    initial = {"y": lambda theta: theta[..., 0]}
    return design.Experiment(decay, initial, samples=samples, horizon=horizon, **options)


def decay_rows(times, a, k):
    times = torch.as_tensor(times, dtype=torch.float64)
    return torch.stack([torch.exp(-k * times), -a * times * torch.exp(-k * times)], dim=1)


def tank(t, y, u, theta):
    """y' = gain u - k y."""
    return theta[..., :1] * u - theta[..., 1:] * y


def polynomial(x, theta):
    return sum(theta[..., power] * x[..., 0] ** power for power in range(theta.shape[-1]))


def regression(points, **options):
    return design.StaticExperiment(polynomial, {"x": design.Free(-1, 1)}, points=points, **options)


def gram(function, theta):
    """JᵀJ for the Jacobian of a closed-form vector of readings."""
    jacobian = torch.autograd.functional.jacobian(function, theta)
    return jacobian.T @ jacobian
