"""Adam's step within bounds, and the metric H in which it is taken.

Adam (Kingma and Ba, 2015) moves by -H⁻¹m, where m is the mean gradient and H is diagonal, with the
entries (√v + eps) / lr for the mean square v. `MinimaxOptimizer` uses H in place of the Hessian,
in the factored form H⁻¹ = largest lr · shape² / size, with a vector `shape` and a number `size`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.adam import adam

from torchmmx._arguments import as_sides, check_nonnegative

from .._models import widened
from .shards import beside, local, whole

Group = dict[str, Any]
"""One of the optimizer's ``param_groups``."""

# A parameter that is held at a bound keeps this share of its entry in H⁻¹, and not 0, so that a row
# which depends on such parameters alone can still pull them free.
_HELD_SHARE = 0.01
_FLOOR = 1e-4  # on an entry of H, relative to the mean: a gradient may so far have been zero
_MOMENTS = ("exp_avg", "exp_avg_sq")


def check_group(group: Group) -> None:
    """Refuse settings that make no sense, and put the bounds in the form that is stored."""
    for name in ("lr", "eps", "weight_decay"):
        check_nonnegative(group[name], name)
    if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
        raise ValueError(f"betas must be two numbers from 0 to below 1, not {group['betas']}")
    if not all(parameter.is_floating_point() for parameter in group["params"]):
        raise TypeError("the parameters must be real floating-point tensors")
    if group["bounds"] is not None:
        group["bounds"] = _stored_bounds(group["bounds"])
        for parameter in group["params"]:
            _check_bounds(group, parameter)


def _stored_bounds(bounds: Any) -> tuple[Tensor | None, ...]:
    """Each side as a float64 tensor on the CPU. A side that is free stays None."""
    sides = as_sides(bounds, "bounds")
    tensors = [torch.as_tensor(side, dtype=torch.float64, device="cpu").detach() for side in sides]
    return tuple(
        None if given is None else tensor for given, tensor in zip(bounds, tensors, strict=True)
    )


def _check_bounds(group: Group, parameter: Tensor) -> None:
    try:
        lower, upper = (whole(side).expand(parameter.shape) for side in _limits(group, parameter))
    except RuntimeError as error:
        raise ValueError(
            f"bounds do not broadcast to a parameter of shape {tuple(parameter.shape)}; "
            "give that parameter a group of its own"
        ) from error
    if not (lower <= upper).all():
        raise ValueError("bounds must have lower <= upper and no NaN; None means no bound")


def step(optimizer: Optimizer, skip: Tensor) -> None:
    """One step of Adam on each group, clipped to its bounds.

    `skip` is a float32 scalar. If it is 1, the fused kernel changes nothing, and so the host need
    not wait for the device to decide.
    """
    for group in optimizer.param_groups:
        parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
        states = [state_of(optimizer, parameter) for parameter in parameters]
        shards = list(map(local, parameters))
        means = [local(state["exp_avg"]) for state in states]
        packed = list(map(_laid_out_as, shards, means))
        gradients = [local(dense(parameter.grad)) for parameter in parameters]
        adam(
            packed,
            list(map(_laid_out_as, gradients, means)),
            means,
            [local(state["exp_avg_sq"]) for state in states],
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
        for shard, moved in zip(shards, packed, strict=True):
            if moved is not shard:
                shard.copy_(moved)
        if group["bounds"] is not None:
            _clip(group, parameters)


def _clip(group: Group, parameters: list[Tensor]) -> None:
    rounded = {dtype: _rounded_bounds(group, dtype) for dtype in {p.dtype for p in parameters}}
    for parameter in parameters:
        parameter.clamp_(*_placed(rounded[parameter.dtype], parameter))


def _laid_out_as(tensor: Tensor, moment: Tensor) -> Tensor:
    """`tensor`, or a copy of it, with the dtype and the layout in memory of Adam's `moment`.

    The fused kernel ignores strides. It would write over the neighbours of a slice, and pair the
    wrong entries of a `channels_last` tensor and a contiguous one. A moment has no gaps in memory.
    """
    is_alike = tensor.stride() == moment.stride() and tensor.dtype == moment.dtype
    return tensor if is_alike else torch.empty_like(moment).copy_(tensor)


def working_dtype(tensor: Tensor) -> torch.dtype:
    """The dtype of a parameter's moments and step. float16 lacks the range for squares."""
    return torch.float32 if tensor.dtype == torch.float16 else tensor.dtype


def state_of(optimizer: Optimizer, parameter: Tensor) -> dict[str, Tensor]:
    """Adam's state for a parameter, which is created at its first step."""
    state = optimizer.state[parameter]
    if not state:
        state["step"] = torch.zeros((), dtype=torch.float32, device=parameter.device)
        state.update({name: torch.zeros_like(parameter) for name in _MOMENTS})
    dtype = working_dtype(parameter)
    if state["exp_avg"].dtype != dtype:  # a new state, or one from an older pickle
        state.update({name: state[name].to(dtype) for name in _MOMENTS})
    return state


def finish_loading(optimizer: Optimizer, parameter: Tensor, saved: dict[str, Tensor]) -> None:
    """Mend the state that torch has loaded from `saved`.

    Torch leaves the count of steps on the device that it was saved from, and rounds the moments to
    the parameter's dtype.
    """
    state, dtype = optimizer.state.get(parameter), working_dtype(parameter)
    if not state:
        return
    state["step"] = state["step"].to(parameter.device)
    if saved and dtype != parameter.dtype:
        state.update({name: saved[name].to(parameter.device, dtype) for name in _MOMENTS})


def dense(gradient: Tensor) -> Tensor:
    """A sparse gradient, such as an embedding's, as an ordinary tensor."""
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
    """The usual 1-norm of the gradient: Σ share · (√v + eps) over the trained parameters."""
    sums = [root.mul_(share).sum() for root, share in _roots_and_shares(optimizer)]
    return torch.stack([whole(part).to(device) for part in sums]).sum()


class MetricPart(NamedTuple):
    """The metric in one parameter. Each tensor broadcasts to the parameter's shape."""

    root: Tensor  # √v + eps
    share: Tensor  # of the largest lr, with which an entry moves
    shape: Tensor  # H⁻¹ = largest lr · shape² / size


def metric(optimizer: Optimizer, size: Tensor) -> list[MetricPart]:
    """The metric in each trained parameter, given the `metric_size`.

    The size can change fast, while the shape changes slowly, so a row's gradient that was
    multiplied by an old shape stays useful.
    """
    floor = _FLOOR * size / sum(parameter.numel() for _, parameter in trained(optimizer))
    parts = []
    for root, share in _roots_and_shares(optimizer):
        inverse = (root + floor.to(root.device)).reciprocal_() * share
        shape = inverse.mul_(size.to(root.device)).sqrt_()
        parts.append(MetricPart(root, share, shape))
    return parts


def _roots_and_shares(optimizer: Optimizer) -> Iterator[tuple[Tensor, Tensor]]:
    """For each trained parameter, √v + eps and the share of the largest lr with which it moves."""
    lr = largest_lr(optimizer)
    for group, parameter in trained(optimizer):
        state = optimizer.state[parameter]
        correction = 1 - group["betas"][1] ** state["step"].clamp_min(1)
        root = (widened(state["exp_avg_sq"]) / correction).sqrt_().add_(group["eps"])
        share = float(group["lr"]) / lr if lr else 1.0
        if group["bounds"] is None:
            yield root, local(root).new_full((), share)
        else:
            lower, upper = bound_multipliers(group, parameter, state)
            is_free = lower + upper == 0
            yield root, torch.full_like(root, share).where(is_free, _HELD_SHARE * share)


def bound_multipliers(
    group: Group, parameter: Tensor, state: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """The parts of the mean gradient that the lower and the upper bounds hold back, both ≥ 0."""
    if group["bounds"] is None or not state:
        return torch.zeros_like(parameter), torch.zeros_like(parameter)
    lower, upper = _limits(group, parameter)
    mean = state["exp_avg"] / (1 - group["betas"][0] ** state["step"].clamp_min(1))
    return mean.clamp_min(0) * (parameter <= lower), (-mean).clamp_min(0) * (parameter >= upper)


def _limits(group: Group, parameter: Tensor) -> tuple[Tensor, Tensor]:
    """The group's bounds in the parameter's dtype and on its device, with ∓inf for None."""
    return _placed(_rounded_bounds(group, parameter.dtype), parameter)


def _placed(sides: tuple[Tensor, Tensor], parameter: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = (side.to(parameter.device, non_blocking=True) for side in sides)
    return beside(lower, parameter), beside(upper, parameter)


def _rounded_bounds(group: Group, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The group's bounds on the host, rounded inwards to `dtype`.

    Where it has no number between them, as when they pin an entry, they go to the nearest.
    """
    sides = as_sides(group["bounds"], "bounds")
    lower, upper = (torch.as_tensor(side, dtype=torch.float64, device="cpu") for side in sides)
    near_lower, near_upper = lower.to(dtype), upper.to(dtype)
    # A side that was rounded outwards moves one number towards the other, unless they are equal.
    inner_lower = near_lower.nextafter(near_upper).where(near_lower.double() < lower, near_lower)
    inner_upper = near_upper.nextafter(near_lower).where(near_upper.double() > upper, near_upper)
    has_room = inner_lower <= inner_upper
    return inner_lower.where(has_room, near_lower), inner_upper.where(has_room, near_upper)
