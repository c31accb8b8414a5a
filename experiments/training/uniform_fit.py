"""The least maximum error of a small network, beside Adam, BFGS and PyGRANSO."""

import contextlib
import io
import time

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from experiments.solver_benchmark.granso import pygranso, pygransoStruct
from experiments.training.contest import Contender, Problem, adam, compare
from torchmmx.problems.uniform_fit import problem, residual

GRID = torch.linspace(-1, 1, 401, dtype=torch.float64)[:, None]
DENSE_GRID = torch.linspace(-1, 1, 200_001, dtype=torch.float64)[:, None]


def largest_error(model: nn.Module, grid: Tensor = GRID) -> Tensor:
    return residual(model, grid).abs().max()


def with_adam(problem: Problem, seconds: float, rate: float) -> None:
    adam(problem["x0"], lambda: largest_error(problem["x0"]), seconds, rate)


def with_bfgs(problem: Problem, seconds: float) -> None:
    parameters, end = list(problem["x0"].parameters()), time.process_time() + seconds

    def mean_square(x: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(torch.tensor(x), parameters)
        loss = residual(problem["x0"], GRID).square().mean()
        return loss.item(), parameters_to_vector(torch.autograd.grad(loss, parameters)).numpy()

    def stop_on_time(_: np.ndarray) -> None:
        if time.process_time() > end:
            raise StopIteration

    start, options = parameters_to_vector(parameters).detach(), {"gtol": 0, "maxiter": 10**6}
    found = scipy.optimize.minimize(
        mean_square, start.numpy(), jac=True, method="BFGS", callback=stop_on_time, options=options
    )
    vector_to_parameters(torch.tensor(found.x), parameters)


def with_granso(problem: Problem, seconds: float) -> None:
    model, end = problem["x0"], time.process_time() + seconds
    options = pygransoStruct()
    options.x0 = parameters_to_vector(model.parameters()).detach()[:, None]
    options.maxit, options.opt_tol, options.print_level = 10**6, 1e-12, 0
    options.halt_log_fn = lambda *_: time.process_time() > end
    with contextlib.redirect_stdout(io.StringIO()):
        found = pygranso(model, lambda model: (largest_error(model), None, None), options)
    vector_to_parameters(found.best.x[:, 0], model.parameters())


BASELINES = (
    Contender("Adam on the max", with_adam, {"rate": (0.01, 0.03, 0.1, 0.3)}),
    Contender("BFGS on the mean square", with_bfgs),
    Contender("PyGRANSO on the max", with_granso),
)

if __name__ == "__main__":
    compare(problem, BASELINES, lambda model: (float(largest_error(model, DENSE_GRID)), 0), 5)
