"""The small network that the training problems start from."""

import torch
from torch import nn


def network(inputs: int, hidden: int, seed: int, depth: int = 1) -> nn.Sequential:
    """`depth` tanh layers and one output, in float64, drawn without the global generator."""
    device = torch.empty(0).device
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        model = nn.Sequential()
        for width in (inputs, *[hidden] * (depth - 1)):
            model.extend(nn.Sequential(nn.Linear(width, hidden), nn.Tanh()))
        model.append(nn.Linear(hidden, 1))
    return model.to(device, torch.float64)
