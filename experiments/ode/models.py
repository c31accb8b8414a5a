"""Whole robust designs for models of ordinary size, and for two that are larger.

    python -m experiments.ode.models [--only NAME ...] [--engines compiled ...] [--max-time SECONDS]

Each design has a process of its own, on one thread. Its CPU time includes compilation.
"""

import argparse
import dataclasses
import time
from functools import partial

import torch
from torch import nn

import torchmmx as mmx
from torchmmx import design
from torchmmx._ode import ENGINES
from torchmmx.problems import yeast

from .measure import alone, peak_mib, print_header, print_row


def signalling():
    """STAT5 dimerisation, after Boehm et al. (2014), J. Proteome Res. 13. Stiff, with 8 states.

    theta holds the decimal logarithms of six rates, each known to a factor of two.
    """
    cytoplasm, nucleus, abundance, total, share_of_a = 1.4, 0.45, 0.107, 207.6, 0.693

    def rates(t, y, u, theta):
        decay, export_ab, export_like, import_ab, import_like, activation = (10**theta).unbind(-1)
        a, b = y[..., 0], y[..., 1]
        dimers, nuclear = y[..., 2:5], y[..., 5:]  # each in the order AA, AB, BB
        drive = 1.25e-7 * activation * torch.exp(-decay * t)
        formed = drive[..., None] * torch.stack([a * a, a * b, b * b], -1)
        entering = torch.stack([import_like, import_ab, import_like], -1) * dimers
        leaving = torch.stack([export_like, export_ab, export_like], -1) * nuclear
        aa, ab, bb = (leaving * nucleus / cytoplasm - formed).unbind(-1)
        monomers = torch.stack([2 * aa + ab, 2 * bb + ab], -1)
        return torch.cat(
            [monomers, formed - entering, entering * cytoplasm / nucleus - leaving], -1
        )

    def percentages(y, theta):
        a, b, aa, ab, bb = y[..., :5].unbind(-1)
        bound = torch.stack([ab + 2 * abundance * aa, ab + 2 * (1 - abundance) * bb], -1)
        seen = bound + torch.stack([abundance * a, (1 - abundance) * b], -1)
        return 100 * torch.cat([bound / seen, seen[..., :1] / seen.sum(-1, keepdim=True)], -1)

    initial = {"A": total * share_of_a, "B": total * (1 - share_of_a)}
    initial |= {place + dimer: 0 for place in ("", "nuclear ") for dimer in ("AA", "AB", "BB")}
    experiment = design.Experiment(
        rates,
        initial,
        samples=design.Samples(6, gap=(1, None)),
        horizon=240,
        observe=percentages,
        noise_std=[3.852612, 6.5914782, 3.1527128],
    )
    fitted = [0.026982514, 1.0006797e-05, 0.0061702281, 0.016367918, 97749.379, 15766.507]
    centre = torch.tensor(fitted, dtype=torch.float64).log10()
    return {"experiment": experiment, "theta": mmx.Box(centre - 0.3, centre + 0.3)}


def stirred_tank():
    """A cooled exothermic reaction, which must stay under 345 K though some theta can ignite it."""
    gas_constant, heat_capacity, volume, feed_temperature = 8.314, 239, 100, 350

    def rates(t, y, u, theta):
        concentration, temperature = y.unbind(-1)
        frequency, activation, enthalpy, conductance = theta.unbind(-1)
        reaction = frequency * concentration * torch.exp(-activation / (gas_constant * temperature))
        heat = conductance * (u[..., 0] - temperature) / volume - enthalpy * reaction
        warming = feed_temperature - temperature + heat / heat_capacity
        return torch.stack([1 - concentration - reaction, warming], -1)

    experiment = design.Experiment(
        rates,
        {"concentration": 0.877, "temperature": 324.5},
        controls={"coolant": design.Piecewise(280, 310, switch_times=[3, 6])},
        samples=design.Samples(5, gap=(0.25, None)),
        horizon=10,
        noise_std=[0.01, 0.5],
        limits={"temperature": (None, 345)},
    )
    theta = mmx.Box([6e10, 72_500, -52_000, 48_000], [7.4e10, 73_500, -48_000, 52_000])
    return {"experiment": experiment, "theta": theta}


def cascade_rates(t, y, u, theta):
    """A fed chain of saturating reactions, along which the parameters repeat."""
    flux = torch.cat([theta] * (y.shape[-1] // theta.shape[-1]), -1) * y / (1 + y)
    return torch.cat([u[..., :1] * u[..., 1:], flux[..., :-1]], -1) - flux - 0.1 * y


def cascade(states):
    """The chain with ten parameters, under the yeast experiment's controls, samples and noise."""
    initial = {f"y{index + 1}": 1.0 for index in range(states)}
    experiment = yeast.problem()["experiment"]
    centre = torch.linspace(1, 4, 10, dtype=torch.float64)
    return {
        "experiment": dataclasses.replace(experiment, model=cascade_rates, initial=initial),
        "theta": mmx.Box(0.5 * centre, 1.5 * centre),
    }


class NeuralGrowth(nn.Module):
    """A chemostat whose Monod rate is scaled by a network of the states."""

    def __init__(self):
        super().__init__()
        hidden = [nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh()]
        self.factor = nn.Sequential(*hidden, nn.Linear(16, 1), nn.Softplus())

    def forward(self, t, y, u, theta):
        biomass, substrate = y.split(1, -1)
        max_rate, biomass_yield, death = theta.split(1, -1)
        growth = max_rate * self.factor(y / 10) * substrate / (1 + substrate) * biomass
        changes = [growth - (death + u) * biomass, u * (20 - substrate) - growth / biomass_yield]
        return torch.cat(changes, -1)


def hybrid():
    torch.manual_seed(0)
    experiment = design.Experiment(
        NeuralGrowth(),
        {"biomass": 1, "substrate": 10},
        controls={"dilution": design.Piecewise(0, 0.2, switch_times=[12])},
        samples=design.Samples(4, gap=(1, None)),
        horizon=24,
        noise_std=0.1,
    )
    return {"experiment": experiment, "theta": mmx.Box([0.4, 0.4, 0.02], [0.6, 0.6, 0.04])}


def sampled_yeast(count):
    """The least gap shrinks as the samples grow in number, so that they keep their freedom."""
    problem, samples = yeast.problem(), design.Samples(count, gap=(10 / count, 20))
    start = yeast.START | {"sample_times": [39 * (index + 1) / count for index in range(count)]}
    experiment = dataclasses.replace(problem["experiment"], samples=samples)
    return problem | {"experiment": experiment, "start": start}


MODELS = {
    "signalling": signalling,
    "stirred-tank": stirred_tank,
    "hybrid": hybrid,
    "yeast": yeast.problem,
    "yeast-100-samples": partial(sampled_yeast, 100),
    "cascade-20": partial(cascade, 20),
    "cascade-50": partial(cascade, 50),
}


def run(name, engine, max_time):
    began = time.process_time()
    result = design.optimize(**MODELS[name](), engine=engine, max_time=max_time)
    seconds = time.process_time() - began
    return result.status, f"{result.value:.4f}", f"{seconds:.1f}", f"{peak_mib():.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=["compiled"])
    parser.add_argument("--max-time", type=float, default=300, help="seconds for each design")
    options = parser.parse_args()
    print_header("Model", "Engine", "Status", "Worst ln det M", "CPU s", "Peak MiB")
    for name in options.only:
        for engine in options.engines:
            print_row(name, engine, *alone(run, name, engine, options.max_time))


if __name__ == "__main__":
    main()
