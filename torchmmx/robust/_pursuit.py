"""Training's search: warm starts that a model cannot learn, and an effort set by audits."""

import warnings
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ._ascent import Objective, climb, higher_side, keep_higher, value_at
from ._memory import Memory, fingerprints
from ._region import Region

# A model that meets the same perturbation at every visit learns that one, and leaves the search
# on a low peak. So this share of a warm start is drawn anew, for each step of effort.
_REDRAWN, _MOST_REDRAWN = 0.1, 0.5
# A batch in which more than this share has no warm start gets one more step. A single step from a
# random point can miss a third of the gain, which costs more accuracy than its speed wins back.
_COLD = 0.1

_AUDIT_EVERY = 32  # calls; an audit then adds about a quarter of a step to each
_AUDIT_STEPS = 8  # or twice the search's own, if that is more
_BEHIND, _LEVEL = 0.15, 0.06  # gaps above which a step is added, and below which one is dropped
_LOSS_SHARE = 0.5  # of the gap in the loss counts, since a few examples make most of that
_LEAST_LOSS = 0.05  # per example: a smaller gain is not worth more steps
_PATIENCE = 4  # level audits in a row before a step is dropped
_MOST_EXTRA = 7  # steps; with them the search is an ordinary PGD loop
_USER_FRAME = 6  # above an audit: the search, forward, and two of Module.__call__


class Pursuit:
    """Follows each example's worst case from visit to visit, as the model changes."""

    def __init__(self, steps: int, memory: Memory, mirror: bool) -> None:
        self._steps, self._memory, self._mirror = steps, memory, mirror
        self._extra, self._level_audits = 0, 0
        self.steps_taken = 0
        self.gap: float | None = None
        """The share of the audit's gain that the last search missed. None if it had no audit."""

    def search(
        self,
        objective: Objective,
        region: Region,
        targets: Tensor,
        generator: torch.Generator,
        call: int | None,
        log_odds: bool,
    ) -> Tensor:
        """The worst offsets. ``call`` counts the training calls; with None nothing is learnt.

        ``log_odds`` says that the loss is the softplus of the objective.
        """
        keys = fingerprints(region.center, targets)
        unseen = self._memory.unseen(keys)
        start = self._start(region, keys, unseen, generator)
        steps = self._steps + self._extra + (len(unseen) > _COLD * len(keys))
        offset = self._climb(objective, region, start, steps)
        if call is not None:
            self.steps_taken, self.gap = steps, None
            if call % _AUDIT_EVERY == 0:
                offset = self._audit(objective, region, offset, generator, log_odds)
            self._memory.store(keys, offset)
        return offset

    def state_dict(self) -> dict[str, Any]:
        effort = {"extra_steps": self._extra, "level_audits": self._level_audits}
        return effort | self._memory.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._memory.load_state_dict(state)
        self._extra, self._level_audits = state.get("extra_steps", 0), state.get("level_audits", 0)

    def _start(
        self, region: Region, keys: list[int], unseen: list[int], generator: torch.Generator
    ) -> Tensor:
        """Each example's last worst case with a share drawn anew; all of it, if it is unseen."""
        if len(unseen) == len(keys):
            return region.random(generator)
        share = min(_REDRAWN * (1 + self._extra), _MOST_REDRAWN)
        redrawn = region.origin().uniform_(generator=generator) < share
        redrawn[unseen] = True
        last = region.outermost(self._memory.recall(keys, region.origin()))
        return region.project(region.random(generator).where(redrawn, last))

    def _climb(self, objective: Objective, region: Region, start: Tensor, steps: int) -> Tensor:
        if self._mirror:
            # A regression loss peaks on both sides. Training on one alone would bias the model.
            start = higher_side(objective, region, start)
        return climb(objective, region, start, steps)

    def _audit(
        self,
        objective: Objective,
        region: Region,
        offset: Tensor,
        generator: torch.Generator,
        log_odds: bool,
    ) -> Tensor:
        """Search afresh and harder, set the effort by the gap, and keep the better offsets."""
        clean = value_at(objective, region, region.origin())
        inputs = region.inputs(offset).requires_grad_()
        values = objective(inputs)
        gradient = None
        if values.requires_grad:
            (gradient,) = torch.autograd.grad(values.sum(), inputs, allow_unused=True)
        if gradient is None:
            raise ValueError(
                "the loss has no gradient in the inputs, so no worst case can be searched for; "
                "remove detach(), no_grad() and other steps autograd cannot follow from the model "
                "and the loss"
            )
        own, flat = values.detach(), ~gradient.any()
        steps = max(_AUDIT_STEPS, 2 * self.steps_taken)
        fresh = self._climb(objective, region, region.random(generator), steps)
        offset, best = keep_higher(offset, own, fresh, value_at(objective, region, fresh))
        levels = torch.stack([clean, own, best])
        gap = _share_missed(levels)
        if log_odds:
            # A confident model's log odds rise a long way before its loss does.
            gap = gap.maximum(
                _LOSS_SHARE * _share_missed(F.softplus(levels), _LEAST_LOSS * len(own))
            )
        missed, dead = torch.stack([gap, flat & (own != clean).any()]).tolist()
        if dead:
            warnings.warn(
                "the model's gradient in the inputs is 0, so it is being trained on random noise "
                "and not on worst cases; give rounding a gradient, as x + (x.round() - x).detach(),"
                " or if the model has collapsed to a constant, let eps grow from zero",
                stacklevel=_USER_FRAME,
            )
        self.gap = missed
        self._adapt(missed)
        return offset

    def _adapt(self, gap: float) -> None:
        self._level_audits = self._level_audits + 1 if gap < _LEVEL else 0
        if gap > _BEHIND:
            self._extra = min(self._extra + int(gap / _BEHIND), _MOST_EXTRA)
        elif self._level_audits >= _PATIENCE:
            self._extra, self._level_audits = max(self._extra - 1, 0), 0


def _share_missed(levels: Tensor, least: float = 0.0) -> Tensor:
    """Of the best gain, or of `least`, from the rows: clean, the search's own, and the best."""
    clean, own, best = levels
    # An ignored or overflowing example says nothing.
    missed, possible = (
        torch.stack([best - own, best.maximum(clean) - clean]).nan_to_num(0, 0, 0).sum(1)
    )
    return (missed / possible.clamp_min(least)).nan_to_num(0, 0, 0).clamp_max(1)
