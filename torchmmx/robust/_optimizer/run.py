"""All that `MinimaxOptimizer` changes as it runs, apart from Adam's state, and its stored form.

It is one object, which is changed in place. A framework may wrap the optimizer in a subclass that
forwards reads and keeps writes, as Lightning does, so the optimizer never assigns to itself.
"""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from .estimates import TuningSchedule
from .shards import local
from .unmet import UnmetConstraints
from .weighting import RowCounts, Weighting

_FORMAT = 3  # the version of the state_dict
_KEY = "minimax"


@dataclass
class RunState:
    schedule: TuningSchedule
    # Running norms of the gradient: per batch as `backward` leaves it, and as `step` finds it after
    # any clipping. All estimates take their dtype and device from this tensor.
    norms: Tensor
    raw_norm: Tensor  # after the last `backward` of a tuning step
    complete: Tensor  # whether this step's batches had every row
    spoiled: Tensor  # the steps that were skipped because a missing row made the whole gradient NaN
    weighting: Weighting | None = None
    unmet: UnmetConstraints | None = None

    @classmethod
    def initial(cls, parameter: Tensor) -> "RunState":
        dtype = torch.float32 if parameter.device.type == "mps" else torch.float64
        like = local(parameter)
        return cls(
            schedule=TuningSchedule(),
            norms=like.new_zeros(2, dtype=dtype),
            raw_norm=like.new_zeros((), dtype=dtype),
            complete=like.new_ones((), dtype=torch.bool),
            spoiled=like.new_zeros((), dtype=torch.float32),
        )

    def weighting_for(self, sizes: RowCounts) -> Weighting:
        """The weighting, which the first call creates, and whose numbers of rows then stay."""
        if self.weighting is None:
            self.weighting = Weighting(sizes, self.norms)
        # An older pickle has none if the run has no constraints.
        self.unmet = self.unmet or UnmetConstraints(self.weighting)
        if sizes != self.weighting.sizes:
            raise ValueError(
                f"backward got {sizes._asdict()} rows, but earlier calls had "
                f"{self.weighting.sizes._asdict()}; pass NaN for a row that a batch lacks"
            )
        return self.weighting

    def to_state(self) -> dict[str, Any]:
        own = {"version": _FORMAT, **asdict(self.schedule), "sizes": None}
        own |= {"norms": self.norms, "spoiled": self.spoiled}
        if self.weighting is not None:
            own |= {"sizes": list(self.weighting.sizes), **self.weighting.to_state()}
        return own

    def load_state(self, own: dict[str, Any]) -> None:
        self.schedule = TuningSchedule.from_state(own)
        self.norms = own["norms"].to(self.norms)
        self.spoiled = own["spoiled"].to(self.spoiled)
        self.weighting = self.unmet = None
        if own["sizes"] is not None:
            weighting = self.weighting_for(RowCounts(*own["sizes"]))
            weighting.load_state(_from_format_1(own, weighting) if own["version"] == 1 else own)


def join_state(torch_state: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """The optimizer's state_dict, from torch's and from `RunState.to_state`.

    torch.distributed.checkpoint keeps only `state` and `param_groups`, so the first group holds
    `own` too. It reads only the keys of a dict that a new optimizer already has, but a tuple whole.
    """
    first, *others = torch_state["param_groups"]
    groups = [first | {_KEY: tuple(own.items())}, *others]
    return torch_state | {"param_groups": groups, _KEY: own}


def split_state(state_dict: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The inverse of `join_state`, for any format that can be read."""

    def without_own(entries: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in entries.items() if key != _KEY}

    groups = state_dict.get("param_groups") or [{}]
    own = state_dict.get(_KEY) or dict(groups[0].get(_KEY, ()))
    if own.get("version") not in range(1, _FORMAT + 1):
        raise ValueError(
            f"this state has format {own.get('version')!r}, and only formats 1 to {_FORMAT} of "
            "MinimaxOptimizer can be read; load it with the optimizer that saved it, and without "
            "flatten_optimizer_state_dict"
        )
    return without_own(state_dict) | {"param_groups": list(map(without_own, groups))}, own


def _from_format_1(stored: dict[str, Any], fresh: Weighting) -> dict[str, Any]:
    """A stored weighting in today's format, with the `fresh` one's values for what it lacks.

    Format 1 has no covariances, and its Q is of another form, so the next step builds one.
    """
    state = fresh.to_state() | stored | fresh.problem._asdict()
    state["covariance"] = state["variance"].diag()
    state["value_rates"] = (state["value_rate"] * state["gap"]).clamp_max(1).diag()
    return state
