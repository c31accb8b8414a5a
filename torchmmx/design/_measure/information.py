"""The information matrix M, the paper's (13), of one or several experiments and any prior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmmx._arguments import as_tensor, semidefinite_root
from torchmmx._ode import poll

from .._describe import (
    AnyExperiment,
    Designs,
    StaticExperiment,
    Values,
    as_values,
    matched,
    repeated,
    why_meaningless,
)
from .simulation import Dynamics, Regression

TIGHT = 1e-9
"""The integration tolerance of every figure that is reported."""


class Sensitivities:
    """Rows Q, (B, N, p), with M = QᵀQ: those of every experiment, then a root of the prior.

    With `relative`, the experiments' rows are derivatives in ln θ.
    """

    def __init__(
        self,
        experiments: Sequence[AnyExperiment],
        prior_root: Tensor,
        relative: bool,
        engine: str,
        tolerance: float | None,
    ) -> None:
        self.simulations = [
            Regression(each, prior_root)
            if isinstance(each, StaticExperiment)
            else Dynamics(each, prior_root, engine, tolerance)
            for each in experiments
        ]
        self.engines = [s.engine for s in self.simulations if isinstance(s, Dynamics)]
        self.prior_root = prior_root
        self.relative = relative

    def __call__(
        self, values: Sequence[Values], theta: Tensor, without: int | None = None
    ) -> Tensor:
        """`rows`, after a chance to stop the run. Engines offer that too, but static models not."""
        poll()
        return self.rows(values, theta, without)

    def rows(self, values: Sequence[Values], theta: Tensor, without: int | None = None) -> Tensor:
        """`values` has the designs of each experiment. The one at index `without` is left out."""
        parts = [
            simulation.rows(design, theta)
            for index, (simulation, design) in enumerate(zip(self.simulations, values, strict=True))
            if index != without
        ]
        no_rows = theta[:, None][:, :0]  # (B, 0, p), in case the only experiment is left out
        rows = parts[0] if len(parts) == 1 else torch.cat([no_rows, *parts], dim=1)
        if self.relative:
            rows = rows * theta[:, None]
        if not len(self.prior_root):
            return rows
        return torch.cat([rows, self.prior_root.expand(len(theta), -1, -1)], dim=1)


def information(
    experiment: AnyExperiment | Sequence[AnyExperiment],
    design: Designs,
    theta: Tensor | Sequence[Any],
    *,
    relative: bool = False,
    prior: Any = None,
    engine: str = "adjoint",
) -> Tensor:
    """The information matrices of a design: (B, p, p) for theta of shape (B, p), in float64.

    One theta of shape (p,) gives (p, p). The design need not keep the experiment's limits, and
    may be a dict laid out like design.json. The result is differentiable once in theta, and is
    NaN for a theta at which the model cannot be integrated.
    """
    experiments = as_experiments(experiment)
    like = float64_on(theta.device if isinstance(theta, Tensor) else None)
    points = as_tensor(theta, "theta", like)
    if points.ndim not in (1, 2) or not points.numel():
        raise ValueError(f"theta must have shape (B, p) or (p,), not {tuple(points.shape)}")
    batch = torch.atleast_2d(points)
    numbers = matched(experiments, design)
    if reason := why_meaningless(numbers):
        raise ValueError(f"the design has no information matrix: {reason}")
    if relative:
        refuse_zeros((batch == 0).any(0), parameter_names(None, batch.shape[1]))
    tracked = torch.is_grad_enabled() and batch.requires_grad
    # The sensitivities need autograd, so leave inference mode, and clone what was made in it.
    with torch.inference_mode(False), torch.set_grad_enabled(tracked):
        root = prior_root(prior, batch.shape[1], like)
        sensitivities = Sensitivities(experiments, root, relative, engine, TIGHT)
        rows = sensitivities.rows(repeated(as_values(numbers, like), len(batch)), batch.clone())
    matrices = rows.mT @ rows
    return matrices if points.ndim == 2 else matrices[0]


def as_experiments(given: object) -> tuple[AnyExperiment, ...]:
    experiments = tuple(given) if isinstance(given, (list, tuple)) else (given,)
    if not experiments or not all(isinstance(each, AnyExperiment) for each in experiments):
        raise TypeError("experiment must be an Experiment, a StaticExperiment, or a list of them")
    return experiments


def float64_on(device: torch.device | str | None) -> Tensor:
    """An empty tensor that stands for the problem's device and dtype."""
    # Not `get_default_device`, which in torch 2.4 ignores `with torch.device(...)`.
    place = torch.empty(0).device if device is None else torch.device(device)
    if place.type == "mps":
        raise ValueError("experiment design needs float64, which MPS lacks; use the CPU or CUDA")
    if place.type == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"device is {place}, but this torch finds no CUDA device; use the CPU")
    return torch.empty(0, dtype=torch.float64, device=place)


def prior_root(prior: object, count: int, like: Tensor) -> Tensor:
    """Rows whose Gram matrix is the prior, (p, p); none if there is no prior."""
    if prior is None:
        return like.new_zeros(0, count)
    complaint = (
        "has a negative eigenvalue, so it is not an information matrix; "
        "give the inverse of a covariance, or the information of earlier experiments"
    )
    scale, vectors, lengths = semidefinite_root(prior, "prior", like, complaint)
    if len(scale) != count:
        raise ValueError(f"prior is {len(scale)} by {len(scale)}, but theta has {count} parameters")
    return lengths[:, None] * vectors.T * scale


def parameter_names(given: object, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"theta[{index}]" for index in range(count))
    if not isinstance(given, (list, tuple)) or not all(isinstance(name, str) for name in given):
        raise TypeError("parameters must be a list of names, one for each entry of theta")
    if not len(given) == len(set(given)) == count:
        raise ValueError(f"parameters must be {count} different names, one for each entry of theta")
    return tuple(given)


def refuse_zeros(zero: Tensor, names: Sequence[str]) -> None:
    """For `relative=True`. `zero`, (p,), marks the parameters that can be zero."""
    if found := [name for name, flag in zip(names, zero.tolist(), strict=True) if flag]:
        raise ValueError(
            f"relative=True multiplies each sensitivity by its parameter, and {', '.join(found)} "
            "can be zero, which would erase all information about it; use relative=False"
        )
