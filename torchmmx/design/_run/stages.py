"""A design run, as named stages.

1. For a standardized criterion, the local designs that an efficiency is measured against.
2. A first start, and a solve from it. Each further start comes from a search among optima.
3. The final check of the best design. If it disagrees with the solver, one more solve ("polish").
4. For a static design, the points that the equivalence theorem finds missing.
5. If the adjoint engine was asked for, a last solve on it, and the final check once more.

A run may be stopped in any stage, and then returns the best design that it has.
"""

from __future__ import annotations

import math
import os
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchmmx._monitor import Halt, Stop
from torchmmx._remedies import warn_caller
from torchmmx._solver import Status

from .._measure import TIGHT, Dynamics
from .._problem import Study, repair, seeded
from .._search import choose_start, find_local_designs, plain_start, with_reference_designs
from .checkpoint import Checkpoint
from .context import CHECK_GRACE, DesignRun
from .equivalence import OPTIMAL
from .final_check import final_check, unchecked
from .multistart import CLOSE, Multistart, with_missing_points
from .progress import RunReporter
from .result import Result, as_on_first_rank, score_of
from .rounding import as_numbers, rounded
from .solve import DesignOptions, Outcome, SolveStart
from .status import MESSAGES, status_of_run

LOOSE = 1e-6
"""The loosest integration tolerance of a solve: its design still has about three digits."""

TOLERANCE_PER_TOL = 100
"""Integration errors are smooth in the design, so they may exceed the solver's `tol` this much."""

FEW_SENSITIVITIES = 24
"""Up to this many states times parameters, a search of the set is cheap at any tolerance."""

OVERSTATED = 2e-3
"""If the final check finds a score lower than the solver's by this much, the solver runs again."""

TIGHTENING = 10
"""That solve integrates this much more tightly, in case the first exploited integration error."""


class Checked(NamedTuple):
    """The outcome of a solve, and what the final check made of its design."""

    outcome: Outcome
    result: Result

    def merit(self) -> tuple[bool, bool, float, float]:
        """A key to sort by: a success first, then any design with a score, then `Outcome.rank`."""
        score = score_of(self.result)
        violation = self.result.violation
        if math.isnan(violation):  # the check was cut short
            violation = self.outcome.violation
        return self.result.success, not math.isnan(score), *self.outcome.rank(violation, score)


def run_stages(
    study: Study,
    given: Tensor | None,
    options: DesignOptions,
    path: str | os.PathLike[str] | None,
    progress: RunReporter,
    stop: Stop,
) -> Result:
    """`given` is the user's start x, and `path` that of the checkpoint."""
    run = DesignRun(study, options, Checkpoint(path, options.solver.group), progress, stop)
    standardized = study.criterion.standardized
    wants_compiled = options.engine == "compiled"
    # Each start is found and then solved; the adjoint solve brings one more check with it.
    progress.planned = standardized + 2 * run.starts + 1 + 2 * run.ends_on_adjoint
    progress.enter("local designs" if standardized else "choosing a start")
    try:
        run.attempt(partial(run.checkpoint.open, study))
        run.checkpoint.require_same_on_ranks()
        warned = wants_compiled and run.attempt(partial(_warn_of_fallback, study, given))
        if standardized:
            run.study = _with_local_designs(run)
            progress.enter("choosing a start")
        choose = partial(choose_start, run.study, given, options.solver.seed)
        first, worth_solving = run.checkpoint.once("start 1", partial(run.attempt, choose))
    except Halt as halt:
        return _stopped_before_solving(run, plain_start(run.study, given), halt.status)
    first = first.to(study.nominal)
    result = _optimized(run, first) if worth_solving else _only_scored(run, first)
    if wants_compiled and result.engine == "collocation" and not warned:
        warn_caller(
            "The compiled engine could not follow this model everywhere, so collocation took over.",
        )
    return as_on_first_rank(run.group, result)


def _optimized(run: DesignRun, first: Tensor) -> Result:
    """All the stages from the first solve on. `first` is its start x."""
    solves = Multistart(run)
    tolerance = _integration_tolerance(run)
    _solve_from_each_start(run, solves, first, tolerance)

    run.progress.enter("checking the best design" if run.ends_on_adjoint else "final check")
    check = partial(_check, run, solves, confirm=not run.ends_on_adjoint)
    finalists = [check(outcome) for outcome in (*solves.ranked()[:1], *solves.unsolved)]

    polished = None
    tighter = max(TIGHT, tolerance / TIGHTENING)
    leader = max(finalists, key=Checked.merit)
    if _needs_polishing(run, leader) and run.may_go_on():
        run.progress.enter("polishing", new=False)
        # A start that beats its own solve needs a still more cautious one.
        closeness = CLOSE**2 if leader.outcome in solves.unsolved else 1.0
        start = SolveStart(leader.outcome.x, closeness=closeness)
        if polished := solves.solve(f"polish {run.starts}", start, tighter):
            finalists.append(check(polished))
    best = max(finalists, key=Checked.merit)

    if _may_lack_points(run, best.result):
        widened = with_missing_points(run, solves, best.outcome, tolerance)
        if widened is not None:
            best = max(best, check(widened), key=Checked.merit)

    if run.ends_on_adjoint and run.stopped is None and run.group.as_first(best.result.success):
        own_tolerance = tighter if best.outcome is polished else tolerance
        best = _end_on_adjoint(run, solves, best, own_tolerance)
    return _completed(run, *best)


def _warn_of_fallback(study: Study, given: Tensor | None) -> bool:
    """Integrate once, so that the compiled engine warns if it falls back. Whether it did."""
    designs = study.layout.unpack(plain_start(study, given)[None])
    simulations = study.sensitivities("compiled", None).simulations
    for simulation, design in zip(simulations, designs, strict=True):
        if isinstance(simulation, Dynamics):
            simulation.rows(design, study.nominal[None])
            if simulation.engine.name != "compiled":
                return True
    return False


def _with_local_designs(run: DesignRun) -> Study:
    """The study with the locally optimal designs that an efficiency is measured against."""
    find = partial(find_local_designs, run.study, seeded(run.options.solver.seed))
    local_designs = run.checkpoint.once("anchors", partial(run.attempt, find))
    return with_reference_designs(run.study, local_designs)


def _integration_tolerance(run: DesignRun) -> float:
    """The tolerance of the solves: by default tight for a small, cheap problem, and else loose.

    The criterion is flat at its optimum, so the design has about half as many correct digits as
    the integration.
    """
    study = run.study
    tol = run.options.solver.tol
    if tol is not None:
        return max(TIGHT, min(LOOSE, TOLERANCE_PER_TOL * tol))
    states = sum(len(getattr(experiment, "initial", ())) for experiment in study.experiments)
    cheap = study.local or states * len(study.names) <= FEW_SENSITIVITIES
    return TIGHT if run.small and cheap else LOOSE


def _solve_from_each_start(
    run: DesignRun, solves: Multistart, first: Tensor, tolerance: float
) -> None:
    # A large first design only seeds the search. Checkpoints call that "parent".
    brief = run.starts > 1 and not run.small
    run.progress.enter("solving from start 1")
    solves.solve("parent" if brief else "solve 1", SolveStart(first), tolerance, brief)
    for number in range(2, run.starts + 1):
        solves.solve_after_search(number, tolerance)


def _check(run: DesignRun, solves: Multistart, outcome: Outcome, confirm: bool) -> Checked:
    """Round the design and give it the final check; with `confirm`, on two engines."""
    study = run.study
    seed = run.options.solver.seed + len(solves.outcomes)
    known = outcome.worst if len(outcome.worst) else None
    unrounded = as_numbers(study, repair(study.layout, outcome.x[None])[0])

    def check() -> Result:
        numbers = unrounded if known is None else rounded(study, outcome.x, known)
        # A run that has been stopped is no success, so it needs no second engine.
        return final_check(study, numbers, seed, known, confirm and run.stopped is None)

    try:
        result = run.attempt(check, CHECK_GRACE)
        return Checked(outcome, as_on_first_rank(run.group, result))
    except Halt:
        return Checked(outcome, unchecked(study, unrounded, outcome.score, known))


def _needs_polishing(run: DesignRun, checked: Checked) -> bool:
    """Whether the solver missed a worst case, exploited integration error, or fell short."""
    outcome, result = checked
    # Rounding weights to whole runs lowers the score, through no fault of the solver.
    whole_runs = any(getattr(experiment, "runs", None) for experiment in run.study.experiments)
    overstated = result.success and score_of(result) < outcome.score - OVERSTATED and not whole_runs
    missed_limit = result.status == Status.INFEASIBLE and outcome.status != Status.INFEASIBLE
    fell_short = outcome.status in (Status.STALLED, Status.ITERATION_LIMIT)
    return run.stopped is None and run.group.as_first(overstated or missed_limit or fell_short)


def _may_lack_points(run: DesignRun, result: Result) -> bool:
    """Whether the run goes on, and the equivalence theorem leaves its design room to gain."""
    if run.study.dynamic or run.stopped is not None:
        return False
    bound = result.efficiency_bound
    return run.group.as_first(bound is not None and bound < OPTIMAL)


def _end_on_adjoint(run: DesignRun, solves: Multistart, best: Checked, tolerance: float) -> Checked:
    """Carry the best solve on with the adjoint engine; keep its old design if that fails."""
    parent = best.outcome
    last = None
    # The checkpoint of an earlier release may already hold solves on the adjoint engine.
    if parent.engine != "adjoint" and run.may_go_on():
        run.progress.enter("solving on the adjoint engine")
        last = solves.solve(f"adjoint {run.starts}", SolveStart(parent.x), tolerance, parent=parent)
    if run.stopped is not None:
        return best
    run.progress.enter("final check")
    if last is not None:
        checked = _check(run, solves, last, confirm=True)
        if run.stopped is not None:
            return best
        parent_converged = parent.warm_start is not None  # only then does a solve leave one
        no_worse = last.converged or not parent_converged
        if run.group.as_first(checked.result.success and no_worse):
            return checked
    return _check(run, solves, parent, confirm=True)


def _completed(run: DesignRun, outcome: Outcome, result: Result) -> Result:
    """The result of the final check, with the status and the history of the whole run."""
    status, message = status_of_run(run.stopped, outcome, result)
    history = tuple(run.progress.history)
    return replace(
        result,
        status=status.value,
        message=message,
        engine=outcome.engine or result.engine,
        iterations=max(0, len(history) - 1),
        kkt_error=outcome.kkt_error,
        f_calls=history[-1].f_calls if history else 0,
        history=history,
    )


def _only_scored(run: DesignRun, x: Tensor) -> Result:
    """The final check alone, for a start that has no free numbers or is singular."""
    run.progress.enter("final check")
    check = partial(final_check, run.study, as_numbers(run.study, x), run.options.solver.seed, None)
    try:
        result = run.attempt(check, CHECK_GRACE)
    except Halt as halt:
        return _unscored(run.study, x, halt.status)
    message = f"The experiment leaves nothing free, so its one design was scored. {result.message}"
    return replace(result, message=message) if result.success else result


def _stopped_before_solving(run: DesignRun, x: Tensor, status: Status) -> Result:
    study = run.study
    if study.criterion.standardized and study.adversary is study.theta:
        return _unscored(study, x, status)  # there is no efficiency without the local designs
    run.progress.enter("final check", new=False)
    return _completed(run, *_check(run, Multistart(run), Outcome.unsolved(x), confirm=False))


def _unscored(study: Study, x: Tensor, status: Status) -> Result:
    result = unchecked(study, as_numbers(study, x))
    return replace(result, status=status.value, message=f"{MESSAGES[status]} {result.message}")
