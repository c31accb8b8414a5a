"""Designs to start from: an even one, random ones, variations, and the first start of a run.

The first start is the user's own if it will do. Otherwise it is screened: many designs are drawn,
rated against a few hard scenarios, and the best are improved by a short ascent. Designs called x
are the solver's vectors, and those called z are points of the unit cube.
"""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchmmx._ode import FASTEST
from torchmmx._sets import uniform

from .._describe import WEIGHTS, Designs, as_values, matched
from .._problem import Layout, Slot, Study, from_cube, repair, seeded, state_limits, to_cube
from .screening import Screen, ascend, highest

# The screening narrows its designs in steps, each of which costs about one batch of integrations.
_RANDOM = 127  # designs drawn, beside the even one
_KEPT = 96  # of those, after rating them at the central theta
_FINALISTS = 4  # designs that get a second ascent
_DRAWN_SCENARIOS = 48  # from which the hardest are chosen
_HARDEST = 3  # scenarios kept beside the central one
_ASCENT_MEMBERS = 48  # designs times scenarios in the first ascent
_ASCENT_STEPS = 20  # few, since the solver refines the winner
_LIMIT_SCENARIOS = 256  # tried against limits on states, which are cheap without sensitivities
_LIMIT_LEADERS = 2  # the best designs, whose nearest approach to each limit becomes a scenario
_TOLERANCE = 1e-4  # of the integration and the ascent: enough to rank designs
_SOFTNESS = 0.1  # low, so that the soft minimum is nearly the true worst case

# The retreat from a broken limit on a state uses about as many members as the screening.
_RETREAT_THETAS = 64  # for which the limits must hold
_WORST_THETAS = 4  # of those, at which the candidates for a safe design are compared
_SAFE_CANDIDATES = 64  # random designs
_RETREAT_STEPS = 8  # equal steps on the line to the safest of them
_GRID_POINTS = 12  # times on each stretch at which a state is read

_RANK_DRAWS = 8  # thetas drawn for the test of a singular start, which uses the first, central one
_RANK_TOLERANCE = 1e-6  # of the integration in that test
_ADDED_WEIGHT = 1e-3  # of a point added to a static start: off its bound, yet of little effect

_GOLDEN = 0.6180339887498949  # its multiples, modulo 1, are spread evenly

# An even design's levels alternate between low and high. These are shares of their range.
_LOW_LEVEL = 0.15  # clear of the lower bound
_LEVEL_SWING = 0.6  # from low to high, which stays as clear of the upper bound
_LEVEL_JITTER = 0.1  # keeps two controls from being proportional

_MOST_DECADES = 6  # that random samples or points span, where they are drawn on a log scale
_MOST_STRETCH = 4  # added to the width of a draw of levels, which is then clamped to the bounds
_ENTRIES_PER_CHANGE = 5  # a variation changes up to two entries, and one in this many more
_SHIFTED_ONE_IN = 4  # variations that shift a control, which no change of single entries can do


def choose_start(study: Study, given: Tensor | None, seed: int) -> tuple[Tensor, bool]:
    """The start x, and whether there is anything to gain from solving."""
    has_free_numbers = study.layout.size > 0
    if given is None:
        given = _declared_start(study)
    if given is not None and not (has_free_numbers and _is_singular(study, given)):
        return given, has_free_numbers
    screened = _screened_start(study, seeded(seed, 1))
    if has_free_numbers and state_limits(study, None):
        screened = _within_limits(study, screened, seeded(seed, 0))
    return screened, not _is_singular(study, screened)


def plain_start(study: Study, given: Tensor | None) -> Tensor:
    """A start x that needs no call of the model: the given one, or the even design."""
    return from_cube(study.layout, even_design(study.layout))[0] if given is None else given


def as_start(study: Study, design: Designs) -> Tensor:
    """A user's design as x, moved inside its limits."""
    layout = study.layout
    designs = matched(study.experiments, design)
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


def _is_singular(study: Study, x: Tensor) -> bool:
    """Whether something of interest cannot be estimated even at the centre of the set."""
    centre = study.sample(_RANK_DRAWS, seeded(0))[:1, : len(study.names)]
    rows = study.sensitivities(FASTEST, _RANK_TOLERANCE)(study.layout.unpack(x[None]), centre)
    return bool(rows.isfinite().all() and study.criterion.is_inestimable(rows, centre))


def _screened_start(study: Study, generator: Generator) -> Tensor:
    """The best x of many random designs, after two short ascents against a few hard scenarios."""
    layout = study.layout
    screen = Screen(study, _TOLERANCE)
    scenarios = study.chart.sample(_DRAWN_SCENARIOS, generator)
    centre = scenarios[:1]
    pool = torch.cat([even_design(layout), random_designs(layout, _RANDOM, generator)])
    pool = screen.best(pool, centre, _SOFTNESS, _KEPT)
    if len(scenarios) > 1 + _HARDEST:
        scenarios = torch.cat([centre, screen.hardest(pool, scenarios, _HARDEST)])
    climbers = _ASCENT_MEMBERS // len(scenarios)
    if screen.limits:
        limit_pool = study.chart.sample(_LIMIT_SCENARIOS, generator)
        leaders = screen.best(pool, scenarios, _SOFTNESS, _LIMIT_LEADERS)
        scenarios = screen.with_limit_scenarios(scenarios, leaders, limit_pool)
    z = screen.best(pool, scenarios, _SOFTNESS, climbers)

    def rate(points: Tensor) -> Tensor:
        return screen.soft_min(screen.scores(points, scenarios), _SOFTNESS)

    for survivors in (_FINALISTS, 1):
        starts = screen.with_samples_moved(z, scenarios, _SOFTNESS, generator)
        z, ratings = ascend(rate, starts, _ASCENT_STEPS, _TOLERANCE)
        if screen.limits:  # the ascent may have broken a limit for a theta outside its scenarios
            leaders = z[highest(ratings, _FINALISTS)]
            scenarios = screen.with_limit_scenarios(scenarios, leaders, limit_pool)
            z = torch.cat([z, starts])
            ratings = rate(z)
        z = z[highest(ratings, survivors)]
    return from_cube(layout, z)[0]


def _within_limits(study: Study, x: Tensor, generator: Generator) -> Tensor:
    """If x breaks a limit on a state, the first safe design on a line to a random safe one.

    The screening sees a few thetas only. If a state blows up for another, the excess is nearly
    flat in x, and the solver cannot find its way back. Without a safe design, x is returned.
    """
    layout = study.layout
    limits = state_limits(study, _TOLERANCE)

    def excess(z: Tensor, thetas: Tensor) -> Tensor:
        """The largest relative excess over any limit, for each design and theta."""
        designs = from_cube(layout, z).repeat_interleave(len(thetas), 0)
        paired = thetas.repeat(len(z), 1)
        each = [limit.on_grid(designs, paired, _GRID_POINTS)[0] / limit.size for limit in limits]
        return torch.stack(each).nan_to_num(torch.inf).amax(0).view(len(z), -1)

    z = to_cube(layout, x[None])
    thetas = study.sample(_RETREAT_THETAS, generator)[:, : len(study.names)]
    own_excess = excess(z, thetas)[0]
    if own_excess.max() <= 0:
        return x
    candidates = random_designs(layout, _SAFE_CANDIDATES, generator)
    hardest = thetas[highest(own_excess, _WORST_THETAS)]
    safest = candidates[excess(candidates, hardest).amax(1).argmin()]
    shares = torch.linspace(0, 1, _RETREAT_STEPS + 1, dtype=z.dtype, device=z.device)
    line = z.lerp(safest, shares[1:, None])
    safe = excess(line, thetas).amax(1) <= 0
    return from_cube(layout, line)[safe.int().argmax()] if safe.any() else x


def even_design(layout: Layout) -> Tensor:
    """One design z, (1, n): any declared starts, and else even times and points, and varied levels.

    Equal levels would leave a model at rest, and the switching times without a gradient.
    """
    fractions = []
    for number, slot in enumerate(layout.slots):
        size = len(slot.block)
        steps = torch.arange(size, dtype=layout.lower.dtype, device=layout.lower.device)
        scattered = (0.5 + _GOLDEN * steps * (1 + number)) % 1
        if slot.block.gaps:
            fractions.append((steps + 1) / (size + 1))
        elif slot.block.is_levels and size > 1:
            is_high = (steps + 1) % 2
            fractions.append(_LOW_LEVEL + _LEVEL_SWING * is_high + _LEVEL_JITTER * scattered)
        else:
            fractions.append(scattered)
    full = _at_fractions(layout, torch.cat(fractions)[None])
    for slot in layout.slots:
        if slot.block.start is not None:
            full[:, slot.where] = full.new_tensor(slot.block.start)
        elif slot.block.key == WEIGHTS:
            full[:, slot.where] = 1 / len(slot.block)
    return to_cube(layout, full[:, layout.free])


def random_designs(layout: Layout, count: int, generator: Generator) -> Tensor:
    """Random designs z, (count, n).

    Neither the model's time scale is known, nor whether extreme or middling levels tell more. So
    the draws differ in how they crowd their times towards 0 and their levels towards the bounds.
    """
    fractions = []
    for slot in layout.slots:
        draws = uniform(generator, count, len(slot.block) + 1).to(layout.lower)
        fractions.append(_crowded(slot, draws[:, 1:], crowding=draws[:, :1]))
    return to_cube(layout, _at_fractions(layout, torch.cat(fractions, dim=1))[:, layout.free])


def variations(layout: Layout, parents: Tensor, count: int, generator: Generator) -> Tensor:
    """Designs z, (count, n), each a variation of one of the designs x in `parents`.

    It has a few entries drawn afresh or mirrored in their ranges, or the levels of one control a
    piece earlier or later.
    """
    parents = parents[torch.arange(count, device=parents.device) % len(parents)]
    fresh = from_cube(layout, random_designs(layout, count, generator))
    mirrored = layout.lower[layout.free] + layout.upper[layout.free] - parents
    draws = uniform(generator, count, layout.size + 2).to(parents)
    changes = 1 + (draws[:, :1] ** 2 * (2 + layout.size / _ENTRIES_PER_CHANGE)).long()
    replacements = torch.where(draws[:, 1:2] < 0.5, fresh, mirrored)
    is_changed = draws[:, 2:].argsort(dim=1) < changes
    varied = torch.where(is_changed, replacements, parents)
    shifted = _shifted(layout, parents[: count // _SHIFTED_ONE_IN], generator)
    return to_cube(layout, torch.cat([shifted, varied[len(shifted) :]]))


def _shifted(layout: Layout, x: Tensor, generator: Generator) -> Tensor:
    """Designs x with one control's levels rolled by a piece; none if no control has several."""
    slots = [slot for slot in layout.slots if slot.block.is_levels and len(slot.block) > 1]
    draws = uniform(generator, len(x), 2).tolist()
    if not slots:
        return x[:0]
    full = layout.full(x)
    for row, (which, direction) in zip(full, draws, strict=True):
        where = slots[int(which * len(slots))].where
        row[where] = row[where].roll(1 if direction < 0.5 else -1)
    return full[:, layout.free]


def _crowded(slot: Slot, draws: Tensor, crowding: Tensor) -> Tensor:
    """Uniform draws, crowded towards 0 or the bounds the more, the nearer `crowding` is to 1."""
    if slot.block.key == WEIGHTS:
        return torch.full_like(draws, 1 / len(slot.block))
    if slot.block.gaps and slot.block.is_switches:
        return draws
    if slot.block.gaps or slot.block.is_points:
        decades = (2 * _MOST_DECADES * (crowding - 0.5)).clamp_min(0)
        return torch.where(decades > 1, 10 ** (-decades * draws), draws)
    return (0.5 + (draws - 0.5) * (1 + _MOST_STRETCH * crowding**2)).clamp(0, 1)


def _at_fractions(layout: Layout, fractions: Tensor) -> Tensor:
    """Full vectors at fractions of each range. A time without a window ranges over the horizon."""
    full = layout.lower + fractions * (layout.upper - layout.lower)
    for slot in layout.slots:
        if slot.block.gaps and not slot.block.windowed:
            full[:, slot.where] = fractions[:, slot.where] * full[:, slot.horizon, None]
    return full
