"""The training loss at each example's worst case."""

from typing import Any

import torch
from torch import Tensor, nn

from ._ascent import Objective, climb, higher_side
from ._board import CURVES_PER_PICTURE, Log, Writer
from ._checks import check_count, check_size, checked_targets
from ._losses import Loss, as_labels, as_logits, divergence, margins, per_example
from ._memory import Memory, fingerprints
from ._model import Model, borrowed
from ._region import Clip, Region, check_ball

_FORMAT = 1
_CATCH_UP = 2  # extra steps for an example that has no warm start


class AdversarialLoss(nn.Module):
    """``criterion(model, inputs, targets)``: the loss at the worst inputs found within ``eps``.

    The search for an example goes on from where its last visit ended, so a step or two per visit
    do the work of many from a random point. Examples are recognised by their content. One that
    is new, as every randomly augmented one is, starts at random and gets two more steps.
    Under a custom ``loss``, the mirror image of each start is tried too.

    The search runs with the model in eval mode; the returned loss comes from one pass in the
    model's own mode. After ``criterion.eval()`` a call changes no state and logs nothing.

    Args:
        eps: The radius of the ball around each example. May be changed between calls.
        norm: "linf" or "l2".
        clip: (lower, upper) limits on the inputs: numbers, tensors that broadcast, or None.
        method: "madry" is loss(worst). "trades" is loss(clean) + beta * KL(clean ‖ worst).
        beta: The weight of the divergence in TRADES.
        loss: ``loss(outputs, targets)``, one value per example. Cross-entropy by default.
        steps: Ascent steps at each visit.
        reduction: "mean", "sum", or "none" for one value per example.
        memory: Bytes of host memory for warm starts, at one byte per input component.
        seed: Seeds the random starts. The global generator is not used.
        writer: A SummaryWriter for the clean and worst-case loss and for pictures.
        log_every: Calls between points of the curves. Pictures are ten times rarer.
    """

    def __init__(
        self,
        eps: float,
        norm: str = "linf",
        clip: Clip = None,
        *,
        method: str = "madry",
        beta: float = 6.0,
        loss: Loss | None = None,
        steps: int = 1,
        reduction: str = "mean",
        memory: int = 2**28,
        seed: int = 0,
        writer: Writer | None = None,
        log_every: int = 50,
    ) -> None:
        super().__init__()
        check_ball(eps, norm)
        check_size("beta", beta)
        check_count("steps", steps, least=1)
        check_count("seed", seed, least=0)
        check_count("memory", memory, least=0)
        if method not in ("madry", "trades"):
            raise ValueError(f'method must be "madry" or "trades", not {method!r}')
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f'reduction must be "mean", "sum" or "none", not {reduction!r}')
        self.eps = eps
        self._norm, self._clip, self._steps, self._reduction = norm, clip, steps, reduction
        self._trades, self._beta, self._loss = method == "trades", beta, loss
        self._memory, self._seed, self._calls = Memory(memory), int(seed), 0
        self._log = Log(writer, log_every)

    def forward(self, model: Model, inputs: Tensor, targets: Tensor) -> Tensor:
        region = Region.around(inputs, self.eps, self._norm, self._clip)
        with borrowed(model, inputs.dtype) as forward:
            targets = checked_targets(targets, inputs)
            worst = region.inputs(self._search(forward, region, targets))
            if self.training:
                self._report(forward, region.center, worst, targets)
                self._calls += 1
        if inputs.requires_grad:
            # Whatever made the inputs, an embedding for one, is trained too.
            worst = worst + (inputs - inputs.detach())
        losses = self._training_losses(model, inputs, worst.to(inputs.dtype), targets)
        if self._reduction == "none":
            return losses
        return losses.mean() if self._reduction == "mean" else losses.sum()

    def get_extra_state(self) -> dict[str, Any]:
        # Not buffers: their size changes, and DDP would copy rank 0's over the other ranks'.
        counters = {"version": _FORMAT, "seed": self._seed, "calls": self._calls}
        return counters | self._memory.state_dict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state.get("version") != _FORMAT:
            raise ValueError(
                f"this AdversarialLoss state has format {state.get('version')!r}, and only format "
                f"{_FORMAT} can be read; load it with the torchmmx that saved it"
            )
        self._memory.load_state_dict(state)
        self._seed, self._calls = state["seed"], state["calls"]

    def _search(self, forward: Model, region: Region, targets: Tensor) -> Tensor:
        keys = fingerprints(region.center, targets)
        directions, unseen = self._memory.recall(keys, region.origin())
        offset = region.outermost(directions)
        if unseen:
            new = torch.tensor(unseen, device=offset.device)
            # Seeded by the call's number, so a resumed run draws the same, on any device.
            generator = torch.Generator(offset.device).manual_seed(hash((self._seed, self._calls)))
            part = region[new]
            objective = self._objective(forward, part, targets[new])
            offset[new] = climb(objective, part, part.random(generator), _CATCH_UP)
        objective = self._objective(forward, region, targets)
        if self._loss is not None:
            # A regression loss peaks on both sides. Training on one alone would bias the model.
            offset = higher_side(objective, region, offset)
        offset = climb(objective, region, offset, self._steps)
        if self.training:
            self._memory.store(keys, offset)
        return offset

    def _objective(self, forward: Model, region: Region, targets: Tensor) -> Objective:
        if self._trades:
            clean = as_logits(forward(region.center)).detach()
            return lambda inputs: divergence(forward(inputs), clean)
        if self._loss is not None:
            return lambda inputs: self._losses(forward(inputs), targets)
        return _log_odds(forward, targets)

    def _losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return per_example(self._loss, outputs, targets)

    def _training_losses(
        self, model: Model, clean: Tensor, worst: Tensor, targets: Tensor
    ) -> Tensor:
        if not self._trades:
            return self._losses(model(worst), targets)
        # One pass for both halves: DDP cannot take two passes through a BatchNorm per backward.
        at_clean, at_worst = model(torch.cat([clean, worst])).chunk(2)
        return self._losses(at_clean, targets) + self._beta * divergence(at_worst, at_clean)

    def _report(self, forward: Model, clean: Tensor, worst: Tensor, targets: Tensor) -> None:
        if self._log.due(self._calls):
            losses = {
                name: self._losses(forward(inputs), targets).detach().mean()
                for name, inputs in (("clean_loss", clean), ("worst_loss", worst))
            }
            self._log.scalars("train", losses, self._calls)
        if self._log.due(self._calls, CURVES_PER_PICTURE):
            self._log.picture("train", clean, worst, self._calls)


def _log_odds(forward: Model, targets: Tensor) -> Objective:
    """Cross-entropy is softplus of this: the same maximiser, but a gradient that cannot vanish."""
    labels = None

    def objective(inputs: Tensor) -> Tensor:
        nonlocal labels
        logits = as_logits(forward(inputs))
        # Checked once, since a check makes the host wait for a GPU.
        labels = as_labels(targets, logits) if labels is None else labels
        return margins(logits, labels).logsumexp(1)

    return objective
