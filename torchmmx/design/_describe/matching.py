"""A design held against its experiment: its numbers by block, and the limits that it breaks."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from .blocks import (
    HORIZON,
    SAMPLES,
    WEIGHTS,
    Breach,
    Key,
    Values,
    control_keys,
    is_sample_key,
    is_switch_key,
    outside,
)
from .designs import AnyDesign, Design, Designs, StaticDesign, as_designs, entries
from .experiment import AnyExperiment, StaticExperiment, blocks
from .variables import MOST_ENTRIES

Numbers = dict[Key, list[float]]
"""One design for one experiment, by block."""

# A design is not integrated if a block has this many times its entries, and the spare ones more,
# or a number this many times its bound. Anything less may be an honest edit, and is scored.
# A static design needs no integration, and may have any number of points.
_TIMES_LONGER, _SPARE_ENTRIES, _TIMES_LARGER = 10, 100, 100


def matched(experiments: Sequence[AnyExperiment], given: Designs) -> list[Numbers]:
    """The numbers of each experiment's design, with what the experiment fixes filled in."""
    designs = as_designs(given) * (
        len(experiments) if isinstance(given, Mapping) and not given else 1
    )
    if len(designs) != len(experiments):
        raise ValueError(
            f"there are {len(experiments)} experiments but {len(designs)} designs; "
            "give one design for each, in the same order"
        )
    return [_complete(*pair) for pair in zip(experiments, designs, strict=True)]


def as_run(experiment: AnyExperiment, design: AnyDesign) -> Numbers:
    """What a fit needs of a design: not its samples or points, which the readings give."""
    if isinstance(experiment, StaticExperiment):
        return {}
    numbers = _complete(experiment, design, sampled=False)
    if reason := why_meaningless([numbers]):
        raise ValueError(f"the design cannot have been run: {reason}")
    return numbers


def _complete(experiment: AnyExperiment, design: AnyDesign, sampled: bool = True) -> Numbers:
    static = isinstance(experiment, StaticExperiment)
    if static and not entries(design):
        design = StaticDesign({}, torch.ones(1, device="cpu"))
    if static != isinstance(design, StaticDesign):
        raise ValueError(
            "the design is of the wrong kind: a static experiment takes points and weights, "
            "a dynamic one sample_times"
        )
    numbers = entries(design)
    expected = {block.key: block for block in blocks(_resized(experiment, numbers))}
    if unknown := [".".join(key) for key in numbers if key not in expected]:
        known = [block.name for block in expected.values()]
        raise ValueError(f"the design sets {unknown}, which the experiment lacks; it has {known}")
    for key, block in expected.items():
        if block.is_samples and not sampled:
            continue
        if key not in numbers and block.lower != block.upper:
            raise ValueError(f"the design lacks {block.name}, which the experiment leaves free")
        numbers.setdefault(key, list(block.lower))
    for name in (key[1] for key, block in expected.items() if block.is_levels):
        key, switches = control_keys(name)
        needed = len(numbers[switches]) + len(expected[key]) - len(expected[switches])
        if len(numbers[key]) != needed:
            raise ValueError(
                f"control {name} has {len(numbers[key])} levels, but its "
                f"{len(numbers[switches])} switch_times need {needed}"
            )
    return numbers


def _resized(experiment: AnyExperiment, numbers: Numbers) -> AnyExperiment:
    """A static design may use any number of points."""
    if not isinstance(experiment, StaticExperiment):
        return experiment
    return dataclasses.replace(experiment, points=len(numbers[WEIGHTS]), runs=None)


def broken_limits(
    experiments: Sequence[AnyExperiment], designs: Sequence[Numbers]
) -> Iterator[Breach]:
    """Every excess over a limit on the design itself, however small, with a sentence."""
    for index, (experiment, numbers) in enumerate(zip(experiments, designs, strict=True)):
        horizon = numbers.get(HORIZON, [0.0])[0]
        found = [
            breach
            for block in blocks(_resized(experiment, numbers))
            for breach in block.broken(numbers[block.key], horizon)
        ]
        if WEIGHTS in numbers:
            found += outside("the sum of the weights", sum(numbers[WEIGHTS]), 1.0, 1.0)
        owner = of_experiment(index, experiments)
        yield from (breach._replace(text=owner + breach.text) for breach in found)


def of_experiment(index: int, experiments: Sequence[AnyExperiment]) -> str:
    """The prefix that says which experiment a message is about."""
    return f"experiment {index + 1}: " if len(experiments) > 1 else ""


def why_meaningless(designs: Sequence[Numbers]) -> str | None:
    """Why a design has no information matrix at all; one that only breaks a limit still does."""
    for key, numbers in (item for design in designs for item in design.items()):
        waits = key[0] == "doses" and key[-1] != "amount"
        timed = key == HORIZON or is_sample_key(key) or is_switch_key(key) or waits
        if (timed or key == WEIGHTS) and min(numbers, default=0.0) < 0:
            return f"{'.'.join(key)} holds a negative number"
        if is_switch_key(key) and numbers != sorted(numbers):
            return f"{'.'.join(key)} must ascend"
        if key == WEIGHTS and not any(numbers):
            return "the weights are all zero"
    return None


def is_outlandish(experiments: Sequence[AnyExperiment], designs: Sequence[Numbers]) -> bool:
    """Whether a design is so much longer or larger than allowed that scoring could take hours."""
    for experiment, numbers in zip(experiments, designs, strict=True):
        allowed = blocks(experiment)
        for block in allowed:
            given = numbers[block.key]
            bounds = allowed[0].upper if block.is_times else block.lower + block.upper
            size = max(map(abs, bounds), default=0.0) or 1.0
            most = _TIMES_LONGER * len(block) + _SPARE_ENTRIES
            too_long = len(given) > (MOST_ENTRIES if WEIGHTS in numbers else most)
            if too_long or any(abs(number) > _TIMES_LARGER * size for number in given):
                return True
    return False


def as_values(designs: Sequence[Numbers], like: Tensor) -> list[Values]:
    """The designs as batches of one."""
    return [{key: like.new_tensor([row]) for key, row in design.items()} for design in designs]


def repeated(values: Sequence[Values], count: int) -> list[Values]:
    return [{key: row.expand(count, -1) for key, row in design.items()} for design in values]


def as_design(values: Values) -> AnyDesign:
    """The first member of a batch."""
    rows = {key: batch[0].detach() for key, batch in values.items()}
    if WEIGHTS in rows:
        return StaticDesign({k[1]: row for k, row in rows.items() if k != WEIGHTS}, rows[WEIGHTS])
    initial: dict[str, float] = {}
    controls: dict[str, dict[str, Tensor]] = {}
    samples: dict[str, Tensor] = {}
    doses: list[dict[str, float]] = []
    for key, row in rows.items():
        match key:
            case "sample_times", name:
                samples[name] = row
            case "doses", number, part:
                doses += [{} for _ in range(int(number) - len(doses))]
                doses[int(number) - 1][part] = row.item()
            case "initial", name:
                initial[name] = row.item()
            case "controls", name, part:
                controls.setdefault(name, {})[part] = row
    return Design(samples or rows[SAMPLES], initial, controls, rows[HORIZON].item(), doses)
