"""Timing and tables, shared by the training benchmarks."""

import time
from collections.abc import Iterator, Sequence

SEEDS = (0, 1, 2)


def fractions(seconds: float) -> Iterator[float]:
    """Yield the share of a budget of CPU time that is spent, until all of it is."""
    start = time.process_time()
    while (spent := (time.process_time() - start) / seconds) < 1:
        yield spent


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def each(values: Sequence[float], style: str) -> str:
    """One figure per seed."""
    return ", ".join(format(value, style) for value in values)
