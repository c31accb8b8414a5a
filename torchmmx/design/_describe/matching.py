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
    Block,
    Breach,
    Key,
    Values,
    control_keys,
    is_sample_key,
    is_switch_key,
    outside,
)
from .designs import AnyDesign, Design, Designs, StaticDesign, as_designs, entries
from .experiment import AnyExperiment, StaticExperiment, blocks_of
from .variables import MOST_ENTRIES

Numbers = dict[Key, list[float]]
"""One design for one experiment, by block."""

# A design that breaks a limit is still scored, since it may be an honest edit. But one that exceeds
# the experiment by these margins is not, since its integration could take hours.
_OUTLANDISH_LENGTH = 10  # times the entries of a block
_SPARE_ENTRIES = 100  # on top of that, so that a short block may grow freely
_OUTLANDISH_SIZE = 100  # times the largest bound of a block


def matched(experiments: Sequence[AnyExperiment], given: Designs) -> list[Numbers]:
    """The numbers of each experiment's design, with what the experiment fixes filled in."""
    designs = as_designs(given)
    if isinstance(given, Mapping) and not given:  # one {} stands for every experiment's design
        designs *= len(experiments)
    if len(designs) != len(experiments):
        raise ValueError(
            f"there are {len(experiments)} experiments but {len(designs)} designs; "
            "give one design for each, in the same order"
        )
    return [_complete(*pair) for pair in zip(experiments, designs, strict=True)]


def as_run(experiment: AnyExperiment, design: AnyDesign) -> Numbers:
    """The numbers of a design that has been run, for a fit. It need not have sample times or
    points, since the file of readings gives those."""
    if isinstance(experiment, StaticExperiment):
        return {}
    numbers = _complete(experiment, design, needs_samples=False)
    if reason := why_meaningless([numbers]):
        raise ValueError(f"the design cannot have been run: {reason}")
    return numbers


def _complete(experiment: AnyExperiment, design: AnyDesign, needs_samples: bool = True) -> Numbers:
    """The design's numbers and the experiment's fixed ones; an error if they do not match."""
    static = isinstance(experiment, StaticExperiment)
    if static and not entries(design):  # {} was read as a dynamic design
        design = StaticDesign({}, torch.ones(1, device="cpu"))
    if static != isinstance(design, StaticDesign):
        raise ValueError(
            "the design is of the wrong kind: a static experiment takes points and weights, "
            "a dynamic one sample_times"
        )
    numbers = entries(design)
    expected = {block.key: block for block in blocks_of(_resized(experiment, numbers))}
    if unknown := [".".join(key) for key in numbers if key not in expected]:
        known = [block.name for block in expected.values()]
        raise ValueError(f"the design sets {unknown}, which the experiment lacks; it has {known}")
    for key, block in expected.items():
        if key in numbers or (block.is_samples and not needs_samples):
            continue
        if block.lower != block.upper:
            raise ValueError(f"the design lacks {block.name}, which the experiment leaves free")
        numbers[key] = list(block.lower)
    _check_level_counts(numbers, expected)
    return numbers


def _check_level_counts(numbers: Numbers, expected: Mapping[Key, Block]) -> None:
    """A design may have another number of pieces than its experiment, but not spare levels."""
    controls = [key[1] for key, block in expected.items() if block.is_levels]
    for name in controls:
        levels, switches = control_keys(name)
        surplus = len(expected[levels]) - len(expected[switches])  # 1, or 2 for linear pieces
        needed = len(numbers[switches]) + surplus
        if len(numbers[levels]) != needed:
            raise ValueError(
                f"control {name} has {len(numbers[levels])} levels, but its "
                f"{len(numbers[switches])} switch_times need {needed}"
            )


def _resized(experiment: AnyExperiment, numbers: Numbers) -> AnyExperiment:
    """The experiment with as many points as the design has: a static design may use any number."""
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
            for block in blocks_of(_resized(experiment, numbers))
            for breach in block.broken(numbers[block.key], horizon)
        ]
        if WEIGHTS in numbers:
            found += outside("the sum of the weights", sum(numbers[WEIGHTS]), 1.0, 1.0)
        prefix = of_experiment(index, experiments)
        yield from (breach._replace(text=prefix + breach.text) for breach in found)


def of_experiment(index: int, experiments: Sequence[AnyExperiment]) -> str:
    """The prefix that says which experiment a message is about."""
    return f"experiment {index + 1}: " if len(experiments) > 1 else ""


def why_meaningless(designs: Sequence[Numbers]) -> str | None:
    """Why a design has no information matrix at all; one that only breaks a limit still does."""
    for design in designs:
        for key, numbers in design.items():
            if (_holds_times(key) or key == WEIGHTS) and min(numbers, default=0.0) < 0:
                return f"{'.'.join(key)} holds a negative number"
            if is_switch_key(key) and numbers != sorted(numbers):
                return f"{'.'.join(key)} must ascend"
            if key == WEIGHTS and not any(numbers):
                return "the weights are all zero"
    return None


def _holds_times(key: Key) -> bool:
    is_duration_or_lag = key[0] == "doses" and key[-1] != "amount"
    return key == HORIZON or is_sample_key(key) or is_switch_key(key) or is_duration_or_lag


def is_outlandish(experiments: Sequence[AnyExperiment], designs: Sequence[Numbers]) -> bool:
    """Whether a design is so much longer or larger than allowed that scoring could take hours."""
    for experiment, numbers in zip(experiments, designs, strict=True):
        allowed = blocks_of(experiment)
        for block in allowed:
            if isinstance(experiment, StaticExperiment):
                most_entries = MOST_ENTRIES  # nothing is integrated, so points are cheap
            else:
                most_entries = _OUTLANDISH_LENGTH * len(block) + _SPARE_ENTRIES
            # Times are measured against the horizon, which is the first block.
            bounds = allowed[0].upper if block.is_times else block.lower + block.upper
            largest = _OUTLANDISH_SIZE * (max(map(abs, bounds), default=0.0) or 1.0)
            given = numbers[block.key]
            if len(given) > most_entries or any(abs(number) > largest for number in given):
                return True
    return False


def as_values(designs: Sequence[Numbers], like: Tensor) -> list[Values]:
    """The designs as batches of one."""
    return [{key: like.new_tensor([row]) for key, row in design.items()} for design in designs]


def repeated(values: Sequence[Values], count: int) -> list[Values]:
    """Batches of one design as batches of `count` copies, which share their memory."""
    return [{key: row.expand(count, -1) for key, row in design.items()} for design in values]


def as_design(values: Values) -> AnyDesign:
    """The first member of a batch, as the `Design` or `StaticDesign` that users see."""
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
