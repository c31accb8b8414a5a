"""Adam's step within bounds, and the metric H in which it is taken."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.adam import adam

from .._checks import check_size
from .._models import widened

Group = dict[str, Any]

# A parameter that a bound holds keeps this share of its part in the metric, so that a row which
# depends on such parameters alone can still pull them free.
_HELD_SHARE = 0.01
_FLOOR = 1e-4  # on an entry of H, relative to the mean: a gradient may so far have been zero


def check_group(group: Group) -> None:
    """Refuse settings that make no sense, and store the bounds as numbers or tensors."""
    for name in ("lr", "eps", "weight_decay"):
        check_size(name, group[name])
    if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
        raise ValueError(f"betas must be two numbers from 0 to below 1, not {group['betas']}")
    if not all(parameter.is_floating_point() for parameter in group["params"]):
        raise TypeError("the parameters must be real floating-point tensors")
    if group["bounds"] is None:
        return
    if not isinstance(group["bounds"], tuple | list) or len(group["bounds"]) != 2:
        raise TypeError("bounds must be a pair (lower, upper) of numbers, tensors or None")
    group["bounds"] = tuple(
        None if side is None else torch.as_tensor(side, dtype=torch.float64, device="cpu").detach()
        for side in group["bounds"]
    )
    for parameter in group["params"]:
        try:
            lower, upper = (side.expand_as(parameter) for side in _limits(group, parameter))
        except RuntimeError as error:
            raise ValueError(
                f"bounds do not broadcast to a parameter of shape {tuple(parameter.shape)}; "
                "give that parameter a group of its own"
            ) from error
        if not (lower <= upper).all():
            raise ValueError("bounds must have lower <= upper and no NaN; None means no bound")


def step(optimizer: Optimizer, skip: Tensor) -> None:
    """One step of Adam on each group, clipped to its bounds, unless `skip`, a float32, is 1."""
    for group in optimizer.param_groups:
        moved = [parameter for parameter in group["params"] if parameter.grad is not None]
        states = [optimizer.state[parameter] for parameter in moved]
        for parameter, state in zip(moved, states, strict=True):
            if not state:
                state["step"] = parameter.new_zeros((), dtype=torch.float32)
                state["exp_avg"], state["exp_avg_sq"] = (torch.zeros_like(parameter) for _ in "mv")
        adam(
            moved,
            [dense(parameter.grad) for parameter in moved],
            [state["exp_avg"] for state in states],
            [state["exp_avg_sq"] for state in states],
            [],
            [state["step"] for state in states],
            fused=True,
            found_inf=skip,
            amsgrad=False,
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            lr=group["lr"],
            weight_decay=group["weight_decay"],
            eps=group["eps"],
            maximize=False,
        )
        for parameter in moved if group["bounds"] is not None else ():
            parameter.clamp_(*_limits(group, parameter))


def dense(gradient: Tensor) -> Tensor:
    return gradient.to_dense() if gradient.layout != torch.strided else gradient


def largest_lr(optimizer: Optimizer) -> float:
    return max(float(group["lr"]) for group in optimizer.param_groups)


def trained(optimizer: Optimizer) -> Iterator[tuple[Group, Tensor]]:
    """The parameters that have taken a step and still require grad."""
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            if parameter.requires_grad and optimizer.state.get(parameter):
                yield group, parameter


def metric_size(optimizer: Optimizer, device: torch.device) -> Tensor:
    """The sum of the gradient's root mean squares, over the trained parameters."""
    return torch.stack([(root * share).sum().to(device) for root, share in _roots(optimizer)]).sum()


def metric_shape(optimizer: Optimizer, size: Tensor) -> Tensor:
    """The vector with H⁻¹ = largest lr · shape² / size.

    The size can change fast, while the shape changes slowly, so a row that was multiplied by an
    old shape stays useful.
    """
    floor = _FLOOR * size / sum(parameter.numel() for _, parameter in trained(optimizer))
    parts = [(root.add_(floor.to(root)).reciprocal_() * share) for root, share in _roots(optimizer)]
    return torch.cat([part.flatten().to(size.device) for part in parts]).mul_(size).sqrt_()


def _roots(optimizer: Optimizer) -> Iterator[tuple[Tensor, Tensor | float]]:
    """Adam's denominator for each trained parameter, and its share of the largest lr."""
    lr = largest_lr(optimizer)
    for group, parameter in trained(optimizer):
        state = optimizer.state[parameter]
        correction = 1 - group["betas"][1] ** state["step"].clamp_min(1)
        root = (widened(state["exp_avg_sq"]) / correction).sqrt_().add_(group["eps"])
        share = float(group["lr"]) / lr if lr else 1.0
        if group["bounds"] is None:
            yield root, share
        else:
            lower, upper = bound_forces(group, parameter, state)
            yield root, torch.full_like(root, share).where(lower + upper == 0, _HELD_SHARE * share)


def bound_forces(group: Group, parameter: Tensor, state: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """The part of the mean gradient that the lower and the upper bounds hold back."""
    if group["bounds"] is None or not state:
        return torch.zeros_like(parameter), torch.zeros_like(parameter)
    lower, upper = _limits(group, parameter)
    mean = state["exp_avg"] / (1 - group["betas"][0] ** state["step"].clamp_min(1))
    return mean.clamp_min(0) * (parameter <= lower), (-mean).clamp_min(0) * (parameter >= upper)


def _limits(group: Group, parameter: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = (
        torch.as_tensor(default if side is None else side, dtype=parameter.dtype, device="cpu").to(
            parameter.device, non_blocking=True
        )
        for side, default in zip(group["bounds"], (-torch.inf, torch.inf), strict=True)
    )
    return lower, upper
