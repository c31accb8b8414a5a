"""A problem whose cost lies in f and grows with the batch, for the rank and device benchmarks."""

import torch

import torchmmx as mmx


def problem(rows, device="cpu"):
    """Robust regression through a fixed random network, with every input shifted by y."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(device)

    inputs, first, second = normal(rows, 3), normal(3, 128), normal(128, 128) / 11
    third, targets = normal(128, 6) / 11, inputs.sin().sum(1)

    def f(x, y):
        features = [(((inputs + shift) @ first).tanh() @ second).tanh() @ third for shift in y]
        return (torch.stack(features) @ x - targets).square().mean(1)

    return {"f": f, "x0": normal(6), "y": mmx.Box([-0.3] * 3, 0.3)}
