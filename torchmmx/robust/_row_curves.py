"""What `MinimaxOptimizer` writes to TensorBoard."""

import torch

from ._board import Log
from ._weighting import Weighting


def write_curves(log: Log, weighting: Weighting, step: int) -> None:
    """The running estimates of every row that a batch has had, from one copy to the host."""
    means = weighting.values.mean.where(weighting.values.sightings > 0, torch.nan)
    table, sizes = torch.stack([means, weighting.centre]).cpu(), list(weighting.sizes)
    (losses, eq, ineq), weights = (column.split(sizes) for column in table)
    violations = {"eq": eq.abs(), "ineq": ineq.clamp_min(0)}
    curves = {
        "group_loss": {"": losses},
        "group_weight": {"": weights[0]},
        "multiplier": {"eq_": weights[1], "ineq_": weights[2]},
        "violation": {f"{kind}_": values for kind, values in violations.items()},
    }
    for section, kinds in curves.items():
        for prefix, values in kinds.items():
            named = {f"{prefix}{i}": v for i, v in enumerate(values) if not v.isnan()}
            log.scalars(section, named, step)
    largest = {"worst_group_loss": losses, "violation": torch.cat(list(violations.values()))}
    seen = {name: values[~values.isnan()].tolist() for name, values in largest.items()}
    log.scalars("train", {name: max(v, default=None) for name, v in seen.items()}, step)
