"""The first rank is the authority: the others take its start, its state and its result."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchmmx._inner import make_unanimous, ranks, require_as_first
from torchmmx._solver import Layout, Problem, Result, Run


def first_start(layout: Layout) -> Any:
    """The first rank's x0. A module takes its parameters and buffers in place, as under DDP."""
    module = layout.given if isinstance(layout.given, nn.Module) else nn.Module()
    held = dict(module.named_parameters()) | dict(module.named_buffers())
    shapes = [[key, str(t.dtype), *t.shape] for key, t in (layout.tensors | held).items()]
    own = {"the shape or dtype of x": repr(shapes), "the kind of device": layout.place.device.type}
    require_as_first(own)
    if not held:
        return layout.shaped(ranks.first_tensor(layout.flat()))
    for key, tensor in ranks.from_first(lambda: held, True).items():
        # An expanded buffer cannot be written to, and need not be.
        if not torch.equal(tensor.to(held[key].device), held[key]):
            held[key].copy_(tensor)
    return module


def share_evaluations(problem: Problem) -> None:
    """Make every value and gradient the same on all ranks. Those of a shared batch already are."""
    functions = [maximizer.function for maximizer in problem.maximizers]
    for evaluator in (problem.eq, problem.ineq, *(f for f in functions if not f.distributed)):
        make_unanimous(evaluator)


def realign(run: Run) -> bool:
    """Put every rank in the first one's state, if their own arithmetic has rounded differently,
    as it may on unlike processors or numbers of threads. Whether that was needed."""
    bits = int(run.current.state.point.x.contiguous().view(torch.int32).sum())
    (least, largest), (_, ended) = ranks.extremes(bits, run.current.status is not None)
    if least == largest or ended:
        return False
    run.restore(ranks.from_first(run.snapshot, True))
    return True


def first_result(result: Result) -> Result:
    layout = Layout(result.x)
    figures = ranks.from_first(lambda: replace(result, x=None), True, layout.place.device)
    return replace(figures, x=layout.export(ranks.first_tensor(layout.flat())))
