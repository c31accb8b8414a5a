"""The first start of a run: the user's own if it will do, and otherwise a screened one."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmmx._ode import FASTEST

from .._describe import WEIGHTS, Designs, as_values, matched
from .._measure import UNIDENTIFIABLE, inflation
from .._problem import Study, from_cube, repair, seeded, state_limits, to_cube
from .candidates import even_design, random_designs
from .screening import first_start

_THETAS, _HARDEST, _REFUGES, _STOPS = 64, 4, 64, 8
"""Members that the retreat from a broken limit may use: about as many as the screening."""


def choose_start(study: Study, given: Tensor | None, seed: int) -> tuple[Tensor, bool]:
    """The start x, and whether there is anything to gain from solving."""
    if given is None:
        given = _declared_start(study)
    if given is not None and not (study.layout.size and _singular(study, given)):
        return given, study.layout.size > 0
    screened = first_start(study, seeded(seed, 1))
    if study.layout.size and state_limits(study, None):
        screened = _within_limits(study, screened, seeded(seed, 0))
    return screened, not _singular(study, screened)


def _within_limits(study: Study, x: Tensor, generator: torch.Generator) -> Tensor:
    """x, or a design on the way from it to a safe one if it breaks a limit on a state.

    The screening sees a few thetas only. If a state runs away for another, the excess is nearly
    flat in x, and the solver cannot find its way back.
    """
    layout, limits = study.layout, state_limits(study, 1e-4)

    def excess(z: Tensor, thetas: Tensor) -> Tensor:
        designs = from_cube(layout, z).repeat_interleave(len(thetas), 0)
        pairs = designs, thetas.repeat(len(z), 1)
        each = torch.stack([limit.on_grid(*pairs, 12)[0] / limit.size for limit in limits])
        return each.nan_to_num(torch.inf).amax(0).view(len(z), -1)

    z, thetas = to_cube(layout, x[None]), study.sample(_THETAS, generator)[:, : len(study.names)]
    own = excess(z, thetas)[0]
    if own.max() <= 0:
        return x
    refuges = random_designs(layout, _REFUGES, generator)
    hardest = thetas[own.argsort(descending=True, stable=True)[:_HARDEST]]
    refuge = refuges[excess(refuges, hardest).amax(1).argmin()]
    way = z.lerp(refuge, torch.linspace(0, 1, _STOPS + 1, dtype=z.dtype, device=z.device)[1:, None])
    safe = excess(way, thetas).amax(1) <= 0
    return from_cube(layout, way)[safe.int().argmax()] if safe.any() else x


def plain_start(study: Study, given: Tensor | None) -> Tensor:
    """The best that can be said of x without a call of the model."""
    return from_cube(study.layout, even_design(study.layout))[0] if given is None else given


def as_start(study: Study, design: Designs) -> Tensor:
    """A design as x, moved inside its limits."""
    layout, designs = study.layout, matched(study.experiments, design)
    for slot in layout.slots:
        numbers = designs[slot.experiment][slot.block.key]
        if WEIGHTS in designs[slot.experiment]:  # an earlier result may have dropped points
            spare = 1e-3 if slot.block.key == WEIGHTS else numbers[0]
            numbers += [spare] * (len(slot.block) - len(numbers))
        if len(numbers) != len(slot.block):
            raise ValueError(
                f"start has {len(numbers)} entries in {slot.block.name}, "
                f"but the experiment has {len(slot.block)}"
            )
    return repair(layout, layout.pack(as_values(designs, study.nominal)))[0]


def _declared_start(study: Study) -> Tensor | None:
    """The design that `Free(start=...)` gives, if that covers every free number."""
    layout = study.layout
    free = layout.upper > layout.lower
    if any(slot.block.start is None and free[slot.where].any() for slot in layout.slots):
        return None
    return from_cube(layout, even_design(layout))[0]


def _singular(study: Study, x: Tensor) -> bool:
    """Whether the design fails even at the centre of the set."""
    centre = study.sample(8, seeded(0))[:1, : len(study.names)]
    rows = study.sensitivities(FASTEST, 1e-6)(study.layout.unpack(x[None]), centre)
    lost = (inflation(rows)[0] > UNIDENTIFIABLE).tolist()
    return bool(rows.isfinite().all()) and any(lost[index] for index in study.criterion.subset)
