"""The small network that the training problems start from."""

import torch
from torch import nn


def network(inputs: int, hidden: int, seed: int) -> nn.Sequential:
    """One tanh layer and one output, in float64, drawn without the global generator."""
    device = torch.get_default_device()
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        model = nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, 1))
    return model.to(device, torch.float64)
