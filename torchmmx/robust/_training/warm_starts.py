"""The search of adversarial training: PGD that starts from each example's last worst case.

The model changes little between two visits of an example, so a step or two from the last worst
case do the work of many from a random point. `PerturbationCache` keeps those worst cases, under a
hash of the example. `WarmStartedPGD` searches from them, and sets its number of steps by an
occasional *audit*: a comparison with a longer search from a random point.

In a set that is no ball, the search starts from the worst of a few random members instead. In few
dimensions that is all: an ascent would cost more updates than its worse cases win back. A
classifier first has a *warm-up* on single draws, as on worst cases alone it often never gets beyond
a constant prediction.
"""

from collections import OrderedDict
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from torchmmx._remedies import warn_caller

from .._attack import (
    BallRegion,
    Objective,
    Region,
    SetRegion,
    higher_of_mirror_images,
    keep_higher,
    pgd,
    value_at,
)

# A model that meets the same perturbation at every visit learns that one, and the search stays at
# a low local maximum. So this share of a warm start is drawn anew, and again for each extra step.
_REDRAWN_SHARE = 0.1
_MAX_REDRAWN_SHARE = 0.5  # so that half of a warm start always remains
# A batch in which more than this share has no warm start gets one more step. A single step from a
# random point can miss a third of the gain, which costs more accuracy than its speed wins back.
_COLD_SHARE = 0.1

_SET_DRAWS = 3  # members of a set that are tried for each example; together they cost one update
_SET_STEPS = 2  # by default in a set of many dimensions: one to a vertex, and one to correct it
_WARM_UP_ERROR = 0.25  # of the draws; half the error of a constant guess between two classes
_LONGEST_WARM_UP = 2048  # calls, since on a hard task the error never falls so far

_AUDIT_EVERY = 32  # calls; an audit then adds about a quarter of a step to each
_AUDIT_STEPS = 8  # or twice the search's own, if that is more
_LARGE_GAP = 0.15  # a gap above this adds a step for each multiple of it
_SMALL_GAP = 0.06  # a gap below this counts towards dropping a step
_PATIENCE = 4  # small gaps in a row before a step is dropped
_MAX_EXTRA_STEPS = 7  # with them the search is an ordinary PGD loop
_LOSS_GAP_WEIGHT = 0.5  # on the gap in the loss, since a few examples make most of that
_MIN_LOSS_GAIN = 0.05  # per example: a smaller gain is not worth more steps

_ENTRY_OVERHEAD = 200  # bytes that Python spends on one entry of the cache, beside its data
_INT8_MAX = 127
# The cache's *room* is the number of new examples that it will still accept.
_INITIAL_ROOM = 1024  # a sample that shows whether examples come back
_ROOM_PER_HIT = 16  # earned by each example that does
# Room beyond the initial one is capped at this much for each stored example, so that a long run
# cannot save up for an augmentation that begins later.
_MAX_ROOM_PER_ENTRY = 3

# SplitMix64's increment, first multiplier and shifts, as int64. Stored keys depend on them.
_HASH_INCREMENT = -0x61C8864680B583EB
_HASH_MULTIPLIER = -0x40A7B892E31B1A47
_HASH_SHIFTS = (30, 27)


def example_keys(inputs: Tensor, targets: Tensor) -> list[int]:
    """One 64-bit hash per example: a weighted sum of the float32 bits of its input and target.

    Integer arithmetic is exact, so an example has the same key in any batch.
    """
    rows = torch.cat([part.reshape(len(inputs), -1).float() for part in (inputs, targets)], 1)
    width = rows.shape[1]
    # The weights are scrambled: if they were linear in the position, shifted images could collide.
    weights = torch.arange(width, 2 * width, device=rows.device) * _HASH_INCREMENT
    weights = (weights ^ (weights >> _HASH_SHIFTS[0])) * _HASH_MULTIPLIER
    weights = (weights ^ (weights >> _HASH_SHIFTS[1])) | 1
    return ((rows.view(torch.int32).long() + 1) * weights).sum(1).tolist()


class PerturbationCache:
    """Directions of worst cases, one byte per component, in host memory of bounded size.

    Room for new examples is earned by those that come back, so a stream that never repeats,
    as under random augmentation, stores only its first few.
    When it is full, the example that was visited longest ago is forgotten.
    """

    _room = _INITIAL_ROOM  # on the class, since the first release's pickles lack it

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity  # in bytes
        self._rows: OrderedDict[int, bytes] = OrderedDict()  # least recently visited first
        self._size = 0  # in bytes

    def unseen(self, keys: list[int]) -> list[int]:
        """The indices in ``keys`` for which nothing is stored."""
        return [index for index, key in enumerate(keys) if key not in self._rows]

    def recall(self, keys: list[int], like: Tensor) -> Tensor:
        """The stored directions, shaped ``like`` and not normalised; 0 where none is stored."""
        blank = bytes(like.shape[1])
        rows = b"".join(self._rows.get(key, blank) for key in keys)
        return _as_tensor(rows).to(like).view_as(like)

    def store(self, keys: list[int], offsets: Tensor) -> None:
        """Remember the direction of each row of ``offsets`` (B, m), as far as there is room."""
        hits = sum(key in self._rows for key in keys)
        max_room = _INITIAL_ROOM + _MAX_ROOM_PER_ENTRY * len(self._rows)
        self._room = min(self._room + _ROOM_PER_HIT * hits, max_room)
        if not self._room:
            return  # there was no hit either, so nothing need be copied to the host
        largest = offsets.abs().amax(1, keepdim=True).clamp_min(torch.finfo(offsets.dtype).tiny)
        packed = (offsets / largest * _INT8_MAX).round().to(torch.int8).cpu().numpy()
        for key, row in zip(keys, packed, strict=True):
            if key in self._rows:
                self._put(key, row.tobytes())
            elif self._room:
                self._room -= 1
                self._put(key, row.tobytes())

    def state_dict(self) -> dict[str, Tensor]:
        """Keys, row lengths and the rows end to end, oldest first."""
        lengths = [len(row) for row in self._rows.values()]
        return {
            "keys": torch.tensor(list(self._rows), dtype=torch.int64, device="cpu"),
            "lengths": torch.tensor(lengths, dtype=torch.int64, device="cpu"),
            "directions": _as_tensor(b"".join(self._rows.values())),
            "room": torch.tensor(self._room, device="cpu"),
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Replace the contents with those of ``state_dict()``."""
        data = state["directions"].cpu().numpy().tobytes()
        keys, lengths = state["keys"].tolist(), state["lengths"].tolist()
        self._rows, self._size = OrderedDict(), 0
        self._room = int(state.get("room", _INITIAL_ROOM))
        for key, length, end in zip(keys, lengths, accumulate(lengths), strict=True):
            self._put(key, data[end - length : end])

    def _put(self, key: int, row: bytes) -> None:
        if self._rows.pop(key, None) is None:
            self._size += len(row) + _ENTRY_OVERHEAD
        self._rows[key] = row
        while self._size > self.capacity:
            _, oldest = self._rows.popitem(last=False)
            self._size -= len(oldest) + _ENTRY_OVERHEAD


def _as_tensor(data: bytes) -> Tensor:
    if not data:
        return torch.empty(0, dtype=torch.int8, device="cpu")
    return torch.frombuffer(bytearray(data), dtype=torch.int8)


class WarmStartedPGD:
    """Follows each example's worst case from visit to visit, as the model changes."""

    def __init__(self, steps: int | None, memory: PerturbationCache, mirror: bool) -> None:
        """``steps`` is the fewest at a visit, and None leaves that to the region.

        ``mirror`` tries the negative of each start in a ball too.
        """
        self._steps = steps
        self._memory = memory
        self._mirror = mirror
        self._extra = 0  # steps that audits have added, or 1 once a warm-up has ended
        self._small_gaps = 0  # audits in a row that found one; stored as "level_audits"
        self.steps_taken = 0
        self.gap: float | None = None
        """The share of the audit's gain that the last search missed. None if it had no audit."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_level_audits" in state:  # pickled by the second release
            state["_small_gaps"] = state.pop("_level_audits")
        vars(self).update(state)

    def search(
        self,
        objective: Objective,
        region: Region,
        targets: Tensor,
        generator: torch.Generator,
        call: int | None,
        is_log_odds: bool,
        is_sharded: bool,
    ) -> Tensor:
        """The worst offsets found, (B, m).

        ``call`` is the number of this training call. With None, no state changes.
        ``is_log_odds`` makes an audit take the softplus of the objective for the loss.
        ``is_sharded`` makes all ranks take the most steps that any of them needs.
        """
        keys = None
        if isinstance(region, BallRegion):
            keys = example_keys(region.center, targets)
            unseen = self._memory.unseen(keys)
            start = self._warm_start(region, keys, unseen, generator)
            is_cold = len(unseen) > _COLD_SHARE * len(keys)
            steps = (self._steps or 1) + self._extra + is_cold
        else:
            assert isinstance(region, SetRegion)
            steps = self._steps_in_set(region)
            is_classifier = is_log_odds and targets[0].numel() == 1
            if is_classifier and self._steps is None and not steps and call is not None:
                start = self._draw_with_warm_up(objective, region, generator, call, is_sharded)
            else:
                start, _ = region.best_of(objective, _SET_DRAWS, generator)
        if is_sharded:
            steps = _most_of_all_ranks(steps, start.device)
        offset = self._ascend(objective, region, start, steps)
        if call is None:
            return offset
        self.steps_taken = steps
        self.gap = None
        if steps and call % _AUDIT_EVERY == 0:
            offset = self._audit(objective, region, offset, generator, is_log_odds)
        if keys is not None:
            self._memory.store(keys, offset)
        return offset

    def state_dict(self) -> dict[str, Any]:
        counters = {"extra_steps": self._extra, "level_audits": self._small_gaps}
        return counters | self._memory.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._memory.load_state_dict(state)
        # The first release had no audits.
        self._extra = state.get("extra_steps", 0)
        self._small_gaps = state.get("level_audits", 0)

    def _draw_with_warm_up(
        self,
        log_odds: Objective,
        region: SetRegion,
        generator: torch.Generator,
        call: int,
        is_sharded: bool,
    ) -> Tensor:
        """Each example's worst of a few members, or in the warm-up a single one.

        The error is tested as often as a search with steps is audited. This one takes no steps,
        so `_extra` is free to record the end of the warm-up. The ranks of a sharded model must
        make the same passes, and so end it together.
        """
        if self._extra or call >= _LONGEST_WARM_UP:
            return region.best_of(log_odds, _SET_DRAWS, generator)[0]
        if call % _AUDIT_EVERY:
            return region.random(generator)
        worst, values = region.best_of(log_odds, _SET_DRAWS, generator)
        errs_often = int((values > 0).float().mean() > _WARM_UP_ERROR)
        if is_sharded:
            errs_often = _most_of_all_ranks(errs_often, worst.device)
        self._extra = 0 if errs_often else 1
        return worst

    def _steps_in_set(self, region: SetRegion) -> int:
        """Audits add steps only to a search that takes some."""
        default = 0 if region.members.has_few_dimensions else _SET_STEPS
        fewest = default if self._steps is None else self._steps
        return fewest + self._extra if fewest and region.members.dimensions else 0

    def _warm_start(
        self, region: BallRegion, keys: list[int], unseen: list[int], generator: torch.Generator
    ) -> Tensor:
        """Each example's last worst case with a share drawn anew; all of it, if it is unseen."""
        if len(unseen) == len(keys):
            return region.random(generator)
        share = min(_REDRAWN_SHARE * (1 + self._extra), _MAX_REDRAWN_SHARE)
        redrawn = region.origin().uniform_(generator=generator) < share
        redrawn[unseen] = True
        last = region.to_boundary(self._memory.recall(keys, region.origin()))
        return region.project(region.random(generator).where(redrawn, last))

    def _ascend(self, objective: Objective, region: Region, start: Tensor, steps: int) -> Tensor:
        if isinstance(region, SetRegion):
            return region.climb(objective, start, steps)
        assert isinstance(region, BallRegion)
        if self._mirror:
            # A regression loss peaks on both sides. Training on one alone would bias the model.
            start = higher_of_mirror_images(objective, region, start)
        return pgd(objective, region, start, steps)

    def _audit(
        self,
        objective: Objective,
        region: Region,
        offset: Tensor,
        generator: torch.Generator,
        is_log_odds: bool,
    ) -> Tensor:
        """Search afresh and longer, adapt the steps to the gap, and return the better offsets."""
        clean = value_at(objective, region, region.origin())
        found, gradient = _value_and_required_gradient(objective, region, offset)
        steps = max(_AUDIT_STEPS, 2 * self.steps_taken)
        fresh = self._ascend(objective, region, region.random(generator), steps)
        offset, best = keep_higher(offset, found, fresh, value_at(objective, region, fresh))

        values = torch.stack([clean, found, best])
        gap = _share_missed(values)
        if is_log_odds:
            # A confident model's log odds rise a long way before its loss does.
            loss_gap = _share_missed(F.softplus(values), min_gain=_MIN_LOSS_GAIN * len(found))
            gap = gap.maximum(_LOSS_GAP_WEIGHT * loss_gap)
        is_flat = ~gradient.any() & ((found != clean) & region.can_move(offset)).any()
        missed, has_zero_gradient = torch.stack([gap, is_flat]).tolist()  # one wait for the device
        if has_zero_gradient:
            warn_caller(
                "the model's gradient in the inputs is 0, so it is being trained on random noise "
                "and not on worst cases; give rounding a gradient, as x + (x.round() - x).detach(),"
                " or if the model has collapsed to a constant, let eps grow from zero"
            )
        self.gap = missed
        self._adapt_steps(missed)
        return offset

    def _adapt_steps(self, gap: float) -> None:
        self._small_gaps = self._small_gaps + 1 if gap < _SMALL_GAP else 0
        if gap > _LARGE_GAP:
            self._extra = min(self._extra + int(gap / _LARGE_GAP), _MAX_EXTRA_STEPS)
        elif self._small_gaps >= _PATIENCE:
            self._extra = max(self._extra - 1, 0)
            self._small_gaps = 0


def _most_of_all_ranks(steps: int, device: torch.device) -> int:
    most = torch.tensor(steps, device=device)
    dist.all_reduce(most, dist.ReduceOp.MAX)
    return int(most)


def _value_and_required_gradient(
    objective: Objective, region: Region, offset: Tensor
) -> tuple[Tensor, Tensor]:
    """The objective and its gradient at ``offset``. It is an error if autograd finds no path."""
    inputs, leaf = region.differentiable_inputs(offset)
    values = objective(inputs)
    gradient = None
    if values.requires_grad:
        (gradient,) = torch.autograd.grad(values.sum(), leaf, allow_unused=True)
    if gradient is None:
        raise ValueError(
            "the loss has no gradient in the inputs, so no worst case can be searched for; "
            "remove detach(), no_grad() and other steps autograd cannot follow from the model, "
            "the loss and any transform, or for a set pass steps=0"
        )
    return values.detach(), gradient


def _share_missed(values: Tensor, min_gain: float = 0.0) -> Tensor:
    """The gap Σ (best - found) / max(Σ (best - clean)₊, min_gain), as a number from 0 to 1.

    ``values`` (3, B) are those of the clean inputs, of the usual search, and the best known.
    """
    clean, found, best = values
    differences = torch.stack([best - found, best.maximum(clean) - clean])
    # An example that is ignored or overflows is left out.
    missed, gain = differences.nan_to_num(0, 0, 0).sum(1)
    return (missed / gain.clamp_min(min_gain)).nan_to_num(0, 0, 0).clamp_max(1)
