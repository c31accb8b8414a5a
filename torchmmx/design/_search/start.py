"""The first start of a run: the user's own if it will do, and otherwise a screened one."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchmmx._ode import FASTEST
from torchmmx._sets import uniform

from .._describe import WEIGHTS, Designs, as_values, matched
from .._problem import Layout, Slot, Study, from_cube, repair, seeded, state_limits, to_cube
from .screening import Screen, ascend, highest

# The screening narrows its designs in steps, each of which costs about one batch of integrations.
_RANDOM, _KEPT, _FINALISTS = 127, 96, 4  # designs: drawn, kept at the central theta, climbed twice
_SPREAD, _HARDEST = 48, 3  # scenarios: drawn, and kept beside the central one
_ASCENT_MEMBERS, _ASCENT_STEPS = 48, 20  # the members are designs times scenarios
_LIMIT_SPREAD = 256  # scenarios tried against limits on states, which need no sensitivities
_TOLERANCE, _SOFTNESS = 1e-4, 0.1  # enough to rank designs by nearly their true worst case

# The retreat from a broken limit uses about as many members as the screening.
_THETAS, _WORST_THETAS, _SAFE_CANDIDATES, _STOPS, _GRID_POINTS = 64, 4, 64, 8, 12

_RANK_DRAWS, _RANK_TOLERANCE = 8, 1e-6  # the test for a singular start uses the first, central draw
_ADDED_WEIGHT = 1e-3  # of a point added to a static start: off its bound, yet of little effect


def choose_start(study: Study, given: Tensor | None, seed: int) -> tuple[Tensor, bool]:
    """The start x, and whether there is anything to gain from solving."""
    if given is None:
        given = _declared_start(study)
    if given is not None and not (study.layout.size and _singular(study, given)):
        return given, study.layout.size > 0
    screened = _screened_start(study, seeded(seed, 1))
    if study.layout.size and state_limits(study, None):
        screened = _within_limits(study, screened, seeded(seed, 0))
    return screened, not _singular(study, screened)


def _screened_start(study: Study, generator: torch.Generator) -> Tensor:
    """The best of many random designs, after a short ascent against a few hard scenarios."""
    screen, layout = Screen(study, _TOLERANCE), study.layout
    scenarios = spread = study.chart.sample(_SPREAD, generator)
    pool = torch.cat([even_design(layout), random_designs(layout, _RANDOM, generator)])
    pool = screen.best(pool, spread[:1], _SOFTNESS, _KEPT)
    if len(spread) > 1 + _HARDEST:
        scenarios = torch.cat([spread[:1], screen.hardest(pool, spread, _HARDEST)])
    climbers = _ASCENT_MEMBERS // len(scenarios)
    if screen.limits:
        wide = study.chart.sample(_LIMIT_SPREAD, generator)
        leaders = screen.best(pool, scenarios, _SOFTNESS, 2)
        scenarios = screen.with_limit_scenarios(scenarios, leaders, wide)
    z = screen.best(pool, scenarios, _SOFTNESS, climbers)

    def rate(points: Tensor) -> Tensor:
        return screen.soft_min(screen.scores(points, scenarios), _SOFTNESS)

    for count in (_FINALISTS, 1):
        starts = screen.with_samples_moved(z, scenarios, _SOFTNESS, generator)
        z, ratings = ascend(rate, starts, _ASCENT_STEPS, _TOLERANCE)
        if screen.limits:  # the ascent may have broken a limit for a theta outside its scenarios
            leaders = z[highest(ratings, _FINALISTS)]
            scenarios = screen.with_limit_scenarios(scenarios, leaders, wide)
            z = torch.cat([z, starts])
            ratings = rate(z)
        z = z[highest(ratings, count)]
    return from_cube(layout, z)[0]


def _within_limits(study: Study, x: Tensor, generator: torch.Generator) -> Tensor:
    """x, or a design on the way from it to a safe one if it breaks a limit on a state.

    The screening sees a few thetas only. If a state blows up for another, the excess is nearly
    flat in x, and the solver cannot find its way back.
    """
    layout, limits = study.layout, state_limits(study, _TOLERANCE)

    def excess(z: Tensor, thetas: Tensor) -> Tensor:
        designs = from_cube(layout, z).repeat_interleave(len(thetas), 0)
        pairs = designs, thetas.repeat(len(z), 1)
        each = torch.stack(
            [limit.on_grid(*pairs, _GRID_POINTS)[0] / limit.size for limit in limits]
        )
        return each.nan_to_num(torch.inf).amax(0).view(len(z), -1)

    z, thetas = to_cube(layout, x[None]), study.sample(_THETAS, generator)[:, : len(study.names)]
    own = excess(z, thetas)[0]
    if own.max() <= 0:
        return x
    candidates = random_designs(layout, _SAFE_CANDIDATES, generator)
    hardest = thetas[highest(own, _WORST_THETAS)]
    safest = candidates[excess(candidates, hardest).amax(1).argmin()]
    way = z.lerp(safest, torch.linspace(0, 1, _STOPS + 1, dtype=z.dtype, device=z.device)[1:, None])
    safe = excess(way, thetas).amax(1) <= 0
    return from_cube(layout, way)[safe.int().argmax()] if safe.any() else x


def plain_start(study: Study, given: Tensor | None) -> Tensor:
    """A start that needs no call of the model: the given one, or the even design."""
    return from_cube(study.layout, even_design(study.layout))[0] if given is None else given


def as_start(study: Study, design: Designs) -> Tensor:
    """A design as x, moved inside its limits."""
    layout, designs = study.layout, matched(study.experiments, design)
    for slot in layout.slots:
        numbers = designs[slot.experiment][slot.block.key]
        if WEIGHTS in designs[slot.experiment]:  # an earlier result may have dropped points
            spare = _ADDED_WEIGHT if slot.block.key == WEIGHTS else numbers[0]
            numbers += [spare] * (len(slot.block) - len(numbers))
        if len(numbers) != len(slot.block):
            raise ValueError(
                f"start has {len(numbers)} entries in {slot.block.name}, "
                f"but the experiment has {len(slot.block)}"
            )
        numbers[:] = slot.block.by_window(numbers)
    return repair(layout, layout.pack(as_values(designs, study.nominal)))[0]


def _declared_start(study: Study) -> Tensor | None:
    """The design that `Free(start=...)` gives, if that covers every free number."""
    layout = study.layout
    free = layout.upper > layout.lower
    if any(slot.block.start is None and free[slot.where].any() for slot in layout.slots):
        return None
    return plain_start(study, None)


def _singular(study: Study, x: Tensor) -> bool:
    """Whether the design fails even at the centre of the set."""
    centre = study.sample(_RANK_DRAWS, seeded(0))[:1, : len(study.names)]
    rows = study.sensitivities(FASTEST, _RANK_TOLERANCE)(study.layout.unpack(x[None]), centre)
    return bool(rows.isfinite().all() and study.criterion.is_inestimable(rows, centre))


_GOLDEN = 0.6180339887498949  # its multiples, modulo 1, are spread evenly

# An even design's levels alternate between low and high, as shares of their range. The jitter
# keeps two controls from being proportional.
_LOW_LEVEL, _LEVEL_SWING, _LEVEL_JITTER = 0.15, 0.6, 0.1

_MOST_DECADES = 6  # that random samples or points span, where they are drawn on a log scale
_MOST_STRETCH = 4  # added to the width of a draw of levels, which is then clamped to the bounds
_ENTRIES_PER_CHANGE = 5  # a variation changes up to two entries, and one in this many more
_SHIFTED_ONE_IN = 4  # variations that shift a control, which no change of single entries can do


def even_design(layout: Layout) -> Tensor:
    """Given starts where there are any; else times and points spread evenly, and varied levels.

    Equal levels would leave a model at rest, and the switching times without a gradient.
    """
    fractions = []
    for number, slot in enumerate(layout.slots):
        size = len(slot.block)
        steps = torch.arange(size, dtype=layout.lower.dtype, device=layout.lower.device)
        scattered = (0.5 + _GOLDEN * steps * (1 + number)) % 1
        if slot.block.is_levels and size > 1:
            scattered = _LOW_LEVEL + _LEVEL_SWING * ((steps + 1) % 2) + _LEVEL_JITTER * scattered
        fractions.append((steps + 1) / (size + 1) if slot.block.gaps else scattered)
    full = _spread(layout, torch.cat(fractions)[None])
    for slot in layout.slots:
        if slot.block.start is not None:
            full[:, slot.where] = full.new_tensor(slot.block.start)
        elif slot.block.key == WEIGHTS:
            full[:, slot.where] = 1 / len(slot.block)
    return to_cube(layout, full[:, layout.free])


def random_designs(layout: Layout, count: int, generator: Generator) -> Tensor:
    """Nothing says on which time scale a model moves, or whether extremes or middles inform, so
    the draws differ in how they crowd their times towards 0 and their levels towards the bounds."""
    fractions = []
    for slot in layout.slots:
        draws = uniform(generator, count, len(slot.block) + 1).to(layout.lower)
        fractions.append(_shaped(slot, draws[:, 1:], style=draws[:, :1]))
    return to_cube(layout, _spread(layout, torch.cat(fractions, dim=1))[:, layout.free])


def variations(layout: Layout, parents: Tensor, count: int, generator: Generator) -> Tensor:
    """Designs x from `parents`, each with a few entries drawn afresh or moved to the far side,
    or with the levels of a control one piece earlier or later."""
    parents = parents[torch.arange(count, device=parents.device) % len(parents)]
    fresh = from_cube(layout, random_designs(layout, count, generator))
    mirrored = layout.lower[layout.free] + layout.upper[layout.free] - parents
    draws = uniform(generator, count, layout.size + 2).to(parents)
    changed = 1 + (draws[:, :1] ** 2 * (2 + layout.size / _ENTRIES_PER_CHANGE)).long()
    chosen = draws[:, 2:].argsort(dim=1) < changed
    varied = torch.where(chosen, torch.where(draws[:, 1:2] < 0.5, fresh, mirrored), parents)
    shifted = _shifted(layout, parents[: count // _SHIFTED_ONE_IN], generator)
    return to_cube(layout, torch.cat([shifted, varied[len(shifted) :]]))


def _shifted(layout: Layout, x: Tensor, generator: Generator) -> Tensor:
    """Designs x with one control's levels rolled by a piece; none if no control has several."""
    slots = [s for s in layout.slots if s.block.is_levels and len(s.block) > 1]
    full = layout.full(x)
    for row, (which, way) in zip(full, uniform(generator, len(x), 2).tolist(), strict=True):
        if slots:
            where = slots[int(which * len(slots))].where
            row[where] = row[where].roll(1 if way < 0.5 else -1)
    return full[: len(x) if slots else 0, layout.free]


def _shaped(slot: Slot, draws: Tensor, style: Tensor) -> Tensor:
    """Uniform draws, crowded towards 0 or the bounds the more, the nearer `style` is to 1."""
    if slot.block.key == WEIGHTS:
        return torch.full_like(draws, 1 / len(slot.block))
    if slot.block.gaps and slot.block.is_switches:
        return draws
    if slot.block.gaps or slot.block.is_points:
        decades = (2 * _MOST_DECADES * (style - 0.5)).clamp_min(0)
        return torch.where(decades > 1, 10 ** (-decades * draws), draws)
    return (0.5 + (draws - 0.5) * (1 + _MOST_STRETCH * style**2)).clamp(0, 1)


def _spread(layout: Layout, fractions: Tensor) -> Tensor:
    """Full vectors at fractions of each range, where a time without a window has the horizon."""
    full = layout.lower + fractions * (layout.upper - layout.lower)
    for slot in layout.slots:
        if slot.block.gaps and not slot.block.windowed:
            full[:, slot.where] = fractions[:, slot.where] * full[:, slot.horizon, None]
    return full
