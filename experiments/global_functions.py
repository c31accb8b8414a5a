"""The standard test functions of global optimisation, shifted and rotated.

Each maps z of shape (B, m) to (B,) with `lib` being NumPy or torch. Its least value is 0, at z = 0,
over all of space, so a shift and a rotation keep it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch


def _like(values, z):
    return z.new_tensor(values) if isinstance(z, torch.Tensor) else values


def _numbers(z):
    return _like(np.arange(1.0, z.shape[1] + 1), z)


def ackley(z, lib):
    radius = lib.sqrt((z**2).mean(1))
    return 20 + math.e - 20 * lib.exp(-0.2 * radius) - lib.exp(lib.cos(2 * math.pi * z).mean(1))


def rastrigin(z, lib):
    return (z**2 + 10 - 10 * lib.cos(2 * math.pi * z)).sum(1)


def griewank(z, lib):
    return 1 + (z**2).sum(1) / 4000 - lib.cos(z / _numbers(z) ** 0.5).prod(1)


def levy(z, lib):
    w = z / 4
    inner = w[:, :-1] ** 2 * (1 + 10 * lib.sin(math.pi * w[:, :-1] + 1) ** 2)
    last = w[:, -1] ** 2 * (1 + lib.sin(2 * math.pi * w[:, -1]) ** 2)
    return lib.sin(math.pi * w[:, 0]) ** 2 + inner.sum(1) + last


def rosenbrock(z, lib):
    w = z + 1
    return (100 * (w[:, 1:] - w[:, :-1] ** 2) ** 2 + z[:, :-1] ** 2).sum(1)


def styblinski_tang(z, lib):
    best = -2.903534027771177
    w = z + best
    return (w**4 - 16 * w**2 + 5 * w - (best**4 - 16 * best**2 + 5 * best)).sum(1) / 2


def schwefel(z, lib):
    """With a penalty beyond ±500, where the function would go on falling."""
    best = 420.96874635998205
    w = z + best
    beyond = (lib.abs(w) - 500).clip(0, None)
    level = best * math.sin(best**0.5)
    return (level - w * lib.sin(lib.sqrt(lib.abs(w))) + beyond**2).sum(1)


def salomon(z, lib):
    radius = lib.sqrt((z**2).sum(1))
    return 1 - lib.cos(2 * math.pi * radius) + 0.1 * radius


def zakharov(z, lib):
    weighted = z @ _numbers(z) / 2
    return (z**2).sum(1) + weighted**2 + weighted**4


def bohachevsky(z, lib):
    a, b = z[:, :-1], z[:, 1:]
    ripples = 0.3 * lib.cos(3 * math.pi * a) + 0.4 * lib.cos(4 * math.pi * b)
    return (a**2 + 2 * b**2 + 0.7 - ripples).sum(1)


HALF_WIDTHS = {
    ackley: 32.768,
    rastrigin: 5.12,
    griewank: 600.0,
    levy: 10.0,
    rosenbrock: 5.0,
    styblinski_tang: 5.0,
    schwefel: 500.0,
    salomon: 100.0,
    zakharov: 5.0,
    bohachevsky: 15.0,
}
"""Each function, and half the width of its usual box."""


@dataclass(frozen=True)
class Instance:
    """A function on the box |y| <= half_width, whose least value is 0 at y = shift."""

    function: object
    half_width: float
    shift: np.ndarray
    rotation: np.ndarray

    def __call__(self, y):
        """The values at the rows of an array or a tensor."""
        lib = torch if isinstance(y, torch.Tensor) else np
        return self.function((y - _like(self.shift, y)) @ _like(self.rotation, y), lib)


def instance(function, dim, seed, rotated=True):
    rng, half_width = np.random.default_rng(seed), HALF_WIDTHS[function]
    shift = rng.uniform(-0.6, 0.6, dim) * half_width
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rotated else np.eye(dim)
    return Instance(function, half_width, shift, rotation)
