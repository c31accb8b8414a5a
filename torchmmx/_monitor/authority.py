"""The first rank is the authority: the others take its start, its state and its result."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchmmx._identity import require_as_first
from torchmmx._ranks import Group, make_unanimous
from torchmmx._solver import Problem, Result, Run, VariableLayout


def first_start(group: Group, layout: VariableLayout) -> Any:
    """The first rank's x0. A module takes its parameters and buffers in place, as under DDP."""
    module = layout.given if isinstance(layout.given, nn.Module) else nn.Module()
    held = dict(module.named_parameters()) | dict(module.named_buffers())
    shapes = [[key, str(t.dtype), *t.shape] for key, t in (layout.tensors | held).items()]
    own = {"the shape or dtype of x": repr(shapes), "the kind of device": layout.place.device.type}
    require_as_first(group, own)
    if not held:
        return layout.shaped(group.first_tensor(layout.flat()))
    for key, tensor in group.as_first(held).items():
        # An expanded buffer cannot be written to, and need not be.
        if not torch.equal(tensor.to(held[key].device), held[key]):
            held[key].copy_(tensor)
    return module


def share_evaluations(problem: Problem) -> None:
    """Make every value and gradient the same on all ranks. Those of a shared batch already are."""
    make_unanimous(problem.eq)
    make_unanimous(problem.ineq)
    for maximizer in problem.maximizers:
        if maximizer.function.group.alone:
            make_unanimous(maximizer.function)


def realign(group: Group, run: Run) -> bool:
    """Put every rank in the first one's state, if their x differ. Whether that was needed.

    The solver's own arithmetic may round differently on unlike processors or numbers of threads.
    """
    if group.alone:
        return False
    checksum = int(run.current.state.point.x.contiguous().view(torch.int32).sum())
    (least, largest), (_, any_has_ended) = group.extremes(checksum, run.current.status is not None)
    if least == largest or any_has_ended:
        return False
    run.restore(group.from_first(run.snapshot))
    return True


def first_result(group: Group, result: Result) -> Result:
    """The first rank's result. x travels as a vector, so that a module stays this rank's own."""
    if group.alone:
        return result
    layout = VariableLayout(result.x)
    figures = group.as_first(replace(result, x=None), layout.place.device)
    return replace(figures, x=layout.export(group.first_tensor(layout.flat())))
