"""Models for the engines' tests, and an independent solution of them by SciPy."""

import numpy as np
import torch
from scipy.integrate import solve_ivp

YEAST_NOMINAL = [0.325, 0.267, 0.559, 0.055]


def tensor(values):
    return torch.as_tensor(np.asarray(values), dtype=torch.float64)


def stack(components):
    """Lets SciPy run the same models on NumPy arrays."""
    return (torch if torch.is_tensor(components[0]) else np).stack(components, -1)


def decay(t, y, u, theta):
    return u.sum(-1)[..., None] - theta * y


def yeast(t, y, u, theta):
    rate = theta[..., 0] * y[..., 1] / (theta[..., 1] + y[..., 1])
    feed = u[..., 0] * (u[..., 1] - y[..., 1])
    growth = (rate - u[..., 0] - theta[..., 3]) * y[..., 0]
    return stack([growth, feed - rate * y[..., 0] / theta[..., 2]])


def forced(t, y, u, theta):
    """Nonlinear in the time, the states, both controls and the parameters."""
    pull = theta[..., 0] * y[..., 0] ** 3 + theta[..., 1] ** 2 * y[..., 1] * u[..., 1]
    return stack([y[..., 1] + u[..., 0] * t / (1 + t * t), theta[..., 2] * u[..., 0] ** 2 - pull])


def robertson(t, y, u, theta):
    slow, back = theta[..., 0] * y[..., 0], theta[..., 1] * y[..., 1] * y[..., 2]
    fast = theta[..., 2] * y[..., 1] ** 2
    return stack([back - slow, slow - back - fast, fast])


def van_der_pol(t, y, u, theta):
    return stack([y[..., 1], theta[..., 0] * (1 - y[..., 0] ** 2) * y[..., 1] - y[..., 0]])


def predator_prey(t, y, u, theta):
    meetings = y[..., 0] * y[..., 1]
    return stack([theta[..., 0] * y[..., 0] - meetings, meetings - theta[..., 1] * y[..., 1]])


def inputs(theta, y0, edges, levels=None):
    """The six arguments of solve for rows of theta that share an experiment."""
    theta = tensor(theta)
    u = tensor(np.zeros((len(edges) - 1, 0)) if levels is None else levels)
    shared = (tensor(y0), tensor(np.zeros((len(y0), theta.shape[1]))), tensor(edges), u, u)
    return [theta, *(x.expand(len(theta), *x.shape).clone() for x in shared)]


def yeast_inputs(theta, delay=0.0):
    levels = [[0.08, 30], [0.17, 30], [0.17, 10], [0.08, 10], [0.08, 30]]
    return inputs(theta, [5.5, 0.01], [0, 7 + delay, 9, 15, 23 + delay, 40], levels)


def by_scipy(model, arguments, method="Radau", rtol=1e-9):
    """States and sensitivities of the first member, with derivatives by complex steps."""
    theta, y0, s0, edges, u_start, u_end = (x[0].numpy() for x in arguments)
    n, p = s0.shape
    joint = [np.c_[y0, s0]]
    for a, b, first, last in zip(edges, edges[1:], u_start, u_end, strict=False):

        def rate(t, flat, a=a, b=b, first=first, last=last):
            state, u = flat.reshape(n, 1 + p), first + (last - first) * (t - a) / (b - a)
            moved = state[:, 0] + 1e-40j * state[:, 1:].T
            f = model(t, moved, u, theta + 1e-40j * np.eye(p))
            return np.c_[f[0].real, f.imag.T * 1e40].ravel()

        end = joint[-1].ravel()
        if b > a:
            end = solve_ivp(rate, (a, b), end, method, rtol=rtol, atol=rtol * 1e-6).y[:, -1]
        joint.append(end.reshape(n, 1 + p))
    return tensor(joint)[..., 0], tensor(joint)[..., 1:]


def assert_agree(actual, expected, tolerance):
    """Each entry of y and S, relative to its peak over the edges."""
    for ours, theirs in zip(actual, expected, strict=True):
        error = (ours[0] - theirs).abs().amax(0) / theirs.abs().amax(0).clamp(min=1e-300)
        assert error.max() < tolerance
