"""What one call of an engine costs: accuracy, tracing, and growth with the problem.

    python -m experiments.ode.calls [--only accuracy tracing scaling carrying] [--engines NAME ...]

A warm call is a value and its gradient on 10 members whose inputs have moved by about 0.2%. A first
call includes tracing and compilation.
"""

import argparse
import time

import numpy as np
import torch

from torchmmx._ode import ENGINES, Engine
from torchmmx._ode._mesh import integrator
from torchmmx.problems import yeast

from .measure import alone, peak_mib, print_header, print_row
from .models import cascade_rates

MEMBERS = 10


def experiment(model, y0, nominal, samples=10):
    """The controls of the yeast problem's start, evenly spaced samples, and theta within ±50%."""
    times, controls = np.linspace(0, 39, samples + 1), yeast.START["controls"].values()
    edges = np.sort(np.concatenate([times, *(c["switch_times"] for c in controls)]))
    u = [np.take(c["levels"], np.searchsorted(c["switch_times"], edges[1:])) for c in controls]
    theta = np.multiply(
        nominal, np.random.default_rng(0).uniform(0.5, 1.5, (MEMBERS, len(nominal)))
    )
    shared = (y0, np.zeros((len(y0), len(nominal))), edges, np.transpose(u), np.transpose(u))
    rows = (torch.tensor(np.array([x] * MEMBERS, dtype=float)) for x in shared)
    return model, [torch.tensor(theta), *rows]


def yeast_experiment(samples=10):
    return experiment(yeast.Yeast(), [5.5, 0.01], yeast.NOMINAL, samples)


def cascade_experiment(states, parameters):
    return experiment(cascade_rates, [1.0] * states, np.linspace(1, 4, parameters))


CASES = {
    "yeast, 10 samples": (yeast_experiment, 10),
    "yeast, 100 samples": (yeast_experiment, 100),
    "cascade, 2 states, 2 parameters": (cascade_experiment, 2, 2),
    "cascade, 10 states, 5 parameters": (cascade_experiment, 10, 5),
    "cascade, 20 states, 10 parameters": (cascade_experiment, 20, 10),
    "cascade, 50 states, 10 parameters": (cascade_experiment, 50, 10),
}


def log_det(engine, arguments):
    rows = engine.solve(*arguments)[1].flatten(1, 2)
    return torch.logdet(rows.mT @ rows)


def timed_calls(engine, arguments, count):
    """CPU seconds of each call."""
    generator, seconds = torch.Generator().manual_seed(0), []
    for _ in range(count):
        moved = [x * (1 + 2e-3 * torch.randn((), generator=generator)) for x in arguments]
        began = time.process_time()
        log_det(engine, [x.requires_grad_() for x in moved]).sum().backward()
        seconds.append(time.process_time() - began)
    return seconds


def scaling_run(name, case):
    model, arguments = case[0](*case[1:])
    # A tiny call on another model, so that lazy imports count as neither time nor memory.
    other, inputs = cascade_experiment(1, 1)
    timed_calls(Engine(name, other, 0.1), [x[:1] for x in first_segment(inputs)], 1)
    before, engine = peak_mib(), Engine(name, model)
    first, *warm = timed_calls(engine, arguments, 8)
    return first, np.median(warm), peak_mib() - before


def first_segment(arguments):
    theta, y0, s0, edges, u_start, u_end = arguments
    return theta, y0, s0, edges[:, :2], u_start[:, :1], u_end[:, :1]


def tracing_run(name, how):
    model, arguments = yeast_experiment()
    seconds = timed_calls(Engine(name, model, trace=how == "traced"), arguments, 21)
    return seconds[0], np.median(seconds[1:])


def accuracy_run(name, tolerance):
    model, arguments = yeast_experiment()
    exact = log_det(Engine("collocation", model, 1e-11), arguments)
    engine = Engine(name, model, tolerance)
    error = float((log_det(engine, arguments) - exact).abs().max())
    return error, np.median(timed_calls(engine, arguments, 15))


def accuracy(engines):
    print_header("Engine", "Tolerance", "Largest error of ln det M", "Warm call, ms")
    for name in engines:
        for tolerance in (1e-3, 1e-6, 1e-9):
            error, warm = alone(accuracy_run, name, tolerance)
            print_row(name, f"{tolerance:.0e}", f"{error:.0e}", f"{1e3 * warm:.1f}")


def tracing(engines):
    print_header("Engine", "Right-hand side", "First call, s", "Warm call, ms")
    for name in engines:
        for how in ("traced",) if name == "compiled" else ("autograd", "traced"):
            first, warm = alone(tracing_run, name, how)
            print_row(name, how, f"{first:.2f}", f"{1e3 * warm:.1f}")


def scaling(engines):
    print_header("Problem", "Engine", "First call, s", "Warm call, ms", "Added memory, MiB")
    for label, case in CASES.items():
        # At 50 states collocation takes minutes and gigabytes.
        for name in (e for e in engines if e != "collocation" or "50 states" not in label):
            first, warm, memory = alone(scaling_run, name, case)
            print_row(label, name, f"{first:.2f}", f"{1e3 * warm:.1f}", f"{memory:.0f}")


def carrying_run(states, first_carried):
    integrator.SEQUENTIAL_STATES = first_carried
    model, arguments = cascade_experiment(states, 4)
    return np.median(timed_calls(Engine("adjoint", model), arguments, 4)[1:])


def carrying(_):
    """Where the adjoint engine should begin to carry S in the state."""
    print_header("States", "An adjoint for each state, ms", "S in the state, ms")
    for states in (8, 12, 20):
        seconds = [alone(carrying_run, states, first) for first in (states + 1, states)]
        print_row(states, *(f"{1e3 * x:.0f}" for x in seconds))


def main():
    tables = {"accuracy": accuracy, "tracing": tracing, "scaling": scaling, "carrying": carrying}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    options = parser.parse_args()
    for name in options.only:
        tables[name](options.engines)


if __name__ == "__main__":
    main()
