"""How hard the inner search works."""

from dataclasses import dataclass, replace

from torchmmx._sets import Chart


@dataclass(frozen=True)
class Sweep:
    """One global search: score `pool` points, then climb from `starts` of them."""

    pool: int
    starts: int
    steps: int
    slack: float  # see `ascent.Goal`
    hops: int = 0  # rounds of changing single coordinates of the worst case


@dataclass(frozen=True)
class Effort:
    routine: Sweep
    thorough: Sweep  # before a result is reported
    scouts: int  # fixed points that are scored at every trial x
    steps: int  # of the ascent that follows the peaks to a trial x
    spare: int  # see `cases.prune`
    patience: int
    period: int  # iterations between routine searches

    def narrowed(self) -> "Effort":
        """For an f whose every backward pass is dear. Peaks converge over several iterations."""
        routine = replace(self.routine, steps=self.routine.steps // 5)
        thorough = replace(self.thorough, steps=self.thorough.steps // 4)
        return Effort(routine, thorough, self.scouts, steps=1, spare=2, patience=1, period=20)


def effort_for(chart: Chart, n: int, width: int, costly: bool) -> Effort:
    """The effort for n variables, where `width` members fit in one call of f.

    Most functions cost the same for one point as for a hundred, so batches are wide. They shrink
    for a costly f, and when n or m is so large that every member costs.
    """
    long = 40 + min(chart.dim, 500)
    many = min(chart.choices, 16)
    if costly:
        routine = Sweep(min(32 * chart.dim, 256) * many, 12 * many, 5, 3e-2)
        thorough = Sweep(min(128 * chart.dim, 1024) * many, 20 * many, 25, 1e-3)
        return Effort(routine, thorough, scouts=0, steps=1, spare=6, patience=2, period=12)
    starts = max(16, min(2 * n, 128), min(2 * chart.choices, 256))
    routine = Sweep(min(max(256, 8 * starts), 8 * width), min(starts, width), long, 1e-2)
    pool = min(max(4096, 8 * chart.choices), 32 * width)
    thorough = Sweep(
        pool, min(max(96, 2 * starts), 2 * width), 4 * long, 1e-5, 0 if chart.dim < 3 else long
    )
    return Effort(
        routine,
        thorough,
        scouts=64 if width >= 256 else 0,
        steps=long // 4,
        spare=max(2, min(max(16, 2 * n), 128, 2**19 // max(n, chart.dim))),
        patience=12,
        period=10,
    )
