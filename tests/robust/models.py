"""Small models and data for the tests of robust training."""

import torch
import torch.nn.functional as F
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn


def mlp(*widths, norm=False, activation=nn.ReLU):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        layers = []
        for before, after in zip(widths[:-2], widths[1:-1], strict=True):
            layers += [nn.Linear(before, after), *[nn.BatchNorm1d(after)] * norm, activation()]
        return nn.Sequential(*layers, nn.Linear(*widths[-2:]))


def sample(*shape, classes=3, seed=0):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.rand(shape, generator=generator)
    return inputs, torch.randint(classes, shape[:1], generator=generator)


def plain_loss(model, inputs, labels):
    return F.cross_entropy(model(inputs), labels)


def fit(model, inputs, labels, epochs, criterion=plain_loss):
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    generator = torch.Generator().manual_seed(0)
    for _ in range(epochs):
        for rows in torch.randperm(len(inputs), generator=generator).split(100):
            optimizer.zero_grad()
            criterion(model, inputs[rows], labels[rows]).backward()
            optimizer.step()
    model.zero_grad()
    return model


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"images": 0}).Reload()
