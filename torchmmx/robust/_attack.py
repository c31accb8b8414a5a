"""The worst case of each example in a batch."""

import torch
from torch import Tensor

from ._ascent import keep_higher, maximize
from ._checks import check_count, checked_targets
from ._losses import Loss, as_labels, as_logits, margins, per_example
from ._model import Model, borrowed
from ._region import Clip, Region

STEPS, RESTARTS = 30, 9  # defaults; one restart for each wrong class of ten
_NEAR_MISS = 0.25  # the share of its clean margin that an example has left
_RETRIES = 3  # runs for a near miss, per restart


def attack(
    model: Model,
    inputs: Tensor,
    targets: Tensor,
    eps: float,
    norm: str = "linf",
    clip: Clip = None,
    *,
    loss: Loss | None = None,
    steps: int = STEPS,
    restarts: int = RESTARTS,
    seed: int = 0,
) -> Tensor:
    """Return the worst inputs found within ``eps`` of ``inputs``, one search per example.

    The model is searched in eval mode. Its modes, buffers and ``.grad`` are left as they were.

    Args:
        model: Maps a batch of inputs to logits (B, classes), to one logit per example, or to
            anything that ``loss`` accepts.
        inputs: Floating point, (B, ...).
        targets: Class indices, or whatever ``loss`` takes, (B, ...).
        eps: The radius of the ball around each example.
        norm: "linf" or "l2".
        clip: (lower, upper) limits on the inputs: numbers, tensors that broadcast, or None.
        loss: ``loss(outputs, targets)``, one value per example, to be maximised. The default is
            the lead of the best wrong class over the right one, which does not saturate.
        steps: Ascent steps in each run.
        restarts: Runs after the first, from random points. With the default loss, each aims at
            another wrong class, and skips the examples that are already misclassified. Examples
            that are nearly misclassified then get three times as many again.
        seed: Seeds the random points. The global generator is not used.

    Returns:
        A tensor shaped like ``inputs``, in at least float32 so that a small ``eps`` survives.
    """
    check_count("steps", steps, least=1)
    check_count("restarts", restarts, least=0)
    check_count("seed", seed, least=0)
    region = Region.around(inputs, eps, norm, clip)
    generator = torch.Generator(inputs.device).manual_seed(int(seed))
    with borrowed(model, inputs.dtype) as forward:
        targets = checked_targets(targets, inputs)
        if loss is None:
            offset = _misclassify(forward, region, targets, steps, restarts, generator)
        else:
            offset = _raise_loss(forward, region, targets, loss, steps, restarts, generator)
        return region.inputs(offset)


def _raise_loss(
    forward: Model,
    region: Region,
    targets: Tensor,
    loss: Loss,
    steps: int,
    restarts: int,
    generator: torch.Generator,
) -> Tensor:
    def objective(inputs: Tensor) -> Tensor:
        return per_example(loss, forward(inputs), targets)

    best = region.origin()
    value = _finite(objective(region.inputs(best)), "the loss is")
    for run in range(1 + restarts):
        start = region.remote(generator) if run else best
        found = maximize(objective, region, start, steps)
        best, value = keep_higher(best, value, found, objective(region.inputs(found)).detach())
    return best


def _misclassify(
    forward: Model,
    region: Region,
    targets: Tensor,
    steps: int,
    restarts: int,
    generator: torch.Generator,
) -> Tensor:
    best = region.origin()
    logits = as_logits(forward(region.inputs(best))).detach()
    labels = as_labels(targets, logits)
    clean_margins = margins(logits, labels)
    _finite(logits.amax(1), "the model's outputs are")
    wrong_classes = clean_margins.argsort(dim=1, descending=True, stable=True)[:, :-1]

    best, lead, leader = _maximize_margin(forward, region, labels, None, best, steps)

    def retry(wanted: Tensor, aim: Tensor) -> None:
        (rows,) = wanted.nonzero(as_tuple=True)
        if len(rows):
            part = region[rows]
            start = part.remote(generator)
            found, ahead, first = _maximize_margin(
                forward, part, labels[rows], aim[rows], start, steps
            )
            leader[rows] = torch.where(ahead > lead[rows], first, leader[rows])
            best[rows], lead[rows] = keep_higher(best[rows], lead[rows], found, ahead)

    for run in range(restarts):
        retry(lead <= 0, wrong_classes[:, run % wrong_classes.shape[1]])
    for _ in range(_RETRIES * restarts):
        retry((lead <= 0) & (lead > _NEAR_MISS * clean_margins.amax(1)), leader)
    return best


def _maximize_margin(
    forward: Model, region: Region, labels: Tensor, aim: Tensor | None, start: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Push class ``aim``, or else the best wrong class, ahead of the right one.

    Returns the offsets found, the lead of the best wrong class there, and that class.
    """

    def lead(inputs: Tensor) -> Tensor:
        ahead = margins(as_logits(forward(inputs)), labels)
        return ahead.amax(1) if aim is None else ahead.gather(1, aim[:, None])[:, 0]

    found = maximize(lead, region, start, steps)
    ahead, first = margins(as_logits(forward(region.inputs(found))), labels).detach().max(1)
    return found, ahead, first


def _finite(values: Tensor, subject: str) -> Tensor:
    if not values.isfinite().all():
        raise ValueError(
            f"{subject} NaN or infinite at the unperturbed inputs; check the model's weights"
        )
    return values.detach()
