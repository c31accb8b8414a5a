"""The solves of a design run, and where those after the first start.

A further start comes from a search among optima. A static design may also be solved again with the
points that the equivalence theorem finds missing.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count

import torch
from torch import Tensor

from torchmmx._monitor import Halt, Monitors
from torchmmx._ode import FASTEST
from torchmmx._solver import Options, Status

from .._describe import WEIGHTS, Values, as_values
from .._problem import Study, from_cube, repair, seeded
from .._search import MOST_HOPS, Pool, Search, first_unsolved
from .checkpoint import RoundState, round_from_state, round_to_state
from .context import DesignRun
from .equivalence import OPTIMAL, equivalence
from .rounding import rounded
from .solve import TIE, Outcome, SolveStart, UndefinedStart, solve_design

BRIEF = 1
"""Iterations for a first design that only seeds the search, which climbs far more cheaply."""

SOLVED_ENTRANTS = 3
"""This many of the best designs so far enter a race."""

FRESH_EVERY = 3
"""One race in this many has none of them, or all searches would share one ancestor."""

CLOSE = 1e-2
"""The `closeness` of a search's winner to its optimum. A bolder solve may leave the basin."""

LEFT_BASIN = 2e-3
"""A solve that ends this far below its start, in log efficiency, leaves the start a finalist."""

_SPARE_ROUNDS = 2  # of adding points, beyond one for each: a point may also be exchanged
_NEW_SHARE = 0.3  # a new point starts with this much of an equal share of the weight


class Multistart:
    """Runs solves and searches, or reads them from the checkpoint if they are done."""

    def __init__(self, run: DesignRun) -> None:
        self.run = run
        self.outcomes: list[Outcome] = []
        # Designs that may still be the best: where the run was stopped, or a solve went downhill.
        self.unsolved: list[Outcome] = []
        self._extra_starts: Tensor | None = None  # bad cases of the latest search's winner

    def ranked(self) -> list[Outcome]:
        """The outcomes, best first."""
        return sorted(self.outcomes, key=lambda o: o.rank(o.violation, o.score), reverse=True)

    def solve(
        self,
        stage: str,
        start: SolveStart,
        tolerance: float,
        brief: bool = False,
        parent: Outcome | None = None,
    ) -> Outcome | None:
        """Solve from `start`, as the checkpoint's `stage`.

        A `brief` solve takes `BRIEF` iterations. With a `parent`, the adjoint engine carries that
        solve on. The result is None if a later start cannot be integrated, which does not end the
        run, or if the run stops before the start is scored.
        """
        run = self.run
        state = run.checkpoint.enter(stage)
        if state is None:
            try:
                outcome = self._solve_afresh(start, tolerance, brief, parent)
            except Halt:
                if not self.outcomes:
                    self.unsolved.append(Outcome.unsolved(start.x))
                return None
            state = {} if outcome is None else outcome.to_state()
            if run.stopped is None:
                run.checkpoint.finish(stage, state)
        if not state:
            return None
        outcome = Outcome.from_state(state, run.study.nominal)
        self.outcomes.append(outcome)
        run.progress.extend(outcome.history)
        return outcome

    def solve_after_search(self, number: int, tolerance: float) -> None:
        """Search for start `number` and solve from it, unless the run stops first."""
        run = self.run
        if not run.may_go_on():
            return
        known = torch.stack([outcome.x for outcome in self.ranked()])
        solved = [outcome.x for outcome in self.ranked() if outcome.converged]
        stage, layout = f"solve {number}", run.study.layout
        released = self._released_search(number)
        if released is not None and run.checkpoint.has_begun(stage):
            # An earlier release finished its search, and the solve goes on from that winner.
            designs, self._extra_starts = released
            run.progress.enter("search among optima")
            run.progress.enter(f"solving from start {number}")
            self.solve(
                stage, SolveStart(designs[first_unsolved(layout, designs, solved)]), tolerance
            )
            return
        pool = self._search(number, known if released is None else torch.cat([released[0], known]))
        if pool is None:
            return
        index = first_unsolved(layout, pool.x, solved)
        winner = self._from_pool(pool, index)
        if not run.may_go_on():
            self.unsolved.append(self._from_pool(pool, 0))
            return
        self._extra_starts = pool.u[index]
        run.progress.enter(f"solving from start {number}")
        outcome = self.solve(stage, SolveStart(winner.x, closeness=CLOSE), tolerance)
        if (
            outcome is None
            or outcome.score < winner.score - LEFT_BASIN * run.study.criterion.degree
        ):
            self.unsolved.append(replace(winner, status=Status.STALLED))

    def _search(self, number: int, known: Tensor) -> Pool | None:
        """The pool after the last round, or when the run was stopped; None if it has none yet."""
        run = self.run
        search = Search(run.study)
        entered = 0 if number % FRESH_EVERY == 1 else SOLVED_ENTRANTS
        pool = None
        for index in range(1 + MOST_HOPS):
            run.progress.enter(f"search among optima, round {index + 1}", new=index == 0)
            generator = seeded(run.options.solver.seed, number, index)
            if pool is None:
                work = partial(search.race, known, entered, generator)
            else:
                work = partial(search.hop, pool, generator)
            with suppress(Halt):  # the run has then been stopped
                advance = partial(self._round, search, work)
                state = run.checkpoint.once(f"start {number}, hop {index}", advance)
                tensors, record = round_from_state(state, known)
                pool = Pool(*tensors)
                run.progress.extend([record])
            if not run.may_go_on() or pool is None or pool.hops_left <= 0:
                break
        return pool

    def _released_search(self, number: int) -> tuple[Tensor, Tensor] | None:
        """The designs x that an earlier release's search left in the checkpoint, best first, and
        the first one's scenarios. Its rounds join the history."""
        run = self.run
        found = None
        for index in count(1):
            if (state := run.checkpoint.finished(f"start {number}, round {index}")) is None:
                break
            (_, _, z, u, _), record = round_from_state(state, run.study.nominal)
            run.progress.extend([record])
            found = from_cube(run.study.layout, z), u[0]
        return found

    def _from_pool(self, pool: Pool, index: int) -> Outcome:
        """One design of a pool, for the final check."""
        study = self.run.study
        return replace(
            Outcome.unsolved(pool.x[index]),
            score=pool.ratings[index].item() * study.criterion.degree,
            worst=study.chart.embed(pool.u[index]),
            engine=self.ranked()[0].engine,
        )

    def _solve_afresh(
        self, start: SolveStart, tolerance: float, brief: bool, parent: Outcome | None
    ) -> Outcome | None:
        run = self.run
        limit = run.options.max_iter
        iterations_left = None if limit is None else limit - len(run.progress.history)
        brief = brief and (iterations_left is None or iterations_left > BRIEF)
        options = replace(run.options.solver, seed=run.options.solver.seed + len(self.outcomes))
        max_iter = BRIEF if brief else iterations_left
        outcome = self._on_first_able_engine(start, options, max_iter, tolerance, parent)
        if outcome is None:
            return None
        if self._ends_run(outcome.status, brief):
            run.end(outcome.status)
        may_be_parent = run.ends_on_adjoint and parent is None
        return outcome if may_be_parent else replace(outcome, warm_start=None)

    def _on_first_able_engine(
        self,
        start: SolveStart,
        options: Options,
        max_iter: int | None,
        tolerance: float,
        parent: Outcome | None,
    ) -> Outcome | None:
        """If no engine can integrate there: None, or for the first solve `UndefinedStart`."""
        run = self.run
        if parent is None:
            start = start._replace(extra_starts=self._extra_starts)
            engines = self._engines()
        else:
            start = start._replace(warm_start=parent.warm_start)
            engines = ("adjoint",)
        store = run.checkpoint if run.checkpoint.file else None
        monitors = Monitors(run.stop, max_iter, store, [run.progress])
        for engine in engines:
            work = partial(solve_design, run.study, start, engine, tolerance, options, monitors)
            try:
                return run.solving(work)
            except UndefinedStart:
                if engine == engines[-1] and not self.outcomes:
                    raise
        return None

    def _ends_run(self, status: Status, brief: bool) -> bool:
        """Whether a solve that ended with `status` stops the whole run."""
        if status != Status.ITERATION_LIMIT:
            return status in (Status.INTERRUPTED, Status.TIME_LIMIT)
        # The solver's default iteration limit ends only that start, if there are others.
        limit_is_for_run = self.run.options.max_iter is not None or self.run.starts == 1
        return limit_is_for_run and not brief

    def _engines(self) -> tuple[str, ...]:
        """Those to try on a start, in order."""
        engine = self.run.options.engine
        # Asked for by name, the compiled engine would warn of a fallback in every solve.
        if self.run.ends_on_adjoint or engine == "compiled":
            engine = FASTEST
        if engine == "adjoint" and self.outcomes:  # once collocation has taken over, it stays
            return (self.outcomes[-1].engine or engine,)
        # Collocation gets a try at a first start that the compiled engine cannot integrate.
        may_compile = self.run.study.dynamic and engine not in ("adjoint", "collocation")
        return (engine, "collocation") if may_compile and not self.outcomes else (engine,)

    def _round(self, search: Search, work: Callable[[], Pool]) -> RoundState:
        """A round counts as an iteration, so callbacks get its record, and may stop the run."""
        run = self.run
        began = time.monotonic()
        pool = run.attempt(work)
        leader = self._from_pool(pool, 0)
        record = replace(
            run.progress.history[-1],
            iteration=0,
            value=leader.score,
            primal_step=0.0,
            dual_step=0.0,
            f_calls=search.screen.calls,
            seconds=time.monotonic() - began,
            event="p",
        )
        values = pool.scores[0] * run.study.criterion.degree
        asked_to_stop = run.progress(
            replace(record, x=leader.x, points=leader.worst, values=values)
        )
        run.end(run.stop.agreed(run.group, asked=asked_to_stop))
        return round_to_state(pool, record)


def with_missing_points(
    run: DesignRun, solves: Multistart, best: Outcome, tolerance: float
) -> Outcome | None:
    """Solve again with further points, for as long as that gains. None if it never does."""
    points = sum(_most_points(run.study))
    improved = None
    for number in range(1, points + _SPARE_ROUNDS + 1):
        if not run.may_go_on():
            break
        stage = f"{run.starts}, addition {number}"
        run.progress.enter("adding missing points", new=False)
        # `starts=1` asks for a local solve, which may gain points but must not exchange any.
        widen = partial(_widened, run.study, best, exchange=run.options.starts != 1)
        try:
            start = run.checkpoint.once(f"start {stage}", partial(run.attempt, widen))
        except Halt:
            break
        if start is None:
            break
        outcome = solves.solve(f"solve {stage}", SolveStart(start.to(best.x)), tolerance)
        if outcome is None or not outcome.score > best.score + TIE:
            break
        improved = best = outcome
    return improved


def _most_points(study: Study) -> list[int]:
    """The number of points that each static experiment has room for."""
    return [len(slot.block) for slot in study.layout.slots if slot.block.key == WEIGHTS]


def _widened(study: Study, best: Outcome, exchange: bool) -> Tensor | None:
    """The design x with the missing points; None if it lacks none that it has room for.

    With `exchange`, an experiment without room still gets one point, in place of its lightest.
    """
    values = as_values(rounded(study, best.x, best.worst, whole_runs=False), best.x)
    found = equivalence(study, values, best.worst)
    sizes = _most_points(study)
    additions = []
    for design, lacking, size in zip(values, found.lacking, sizes, strict=True):
        room = size - design[WEIGHTS].shape[1]
        additions.append(lacking[: max(room, 1 if exchange else 0)])
    if found.efficiency >= OPTIMAL or not any(map(len, additions)):
        return None
    designs = [_with_points(*each) for each in zip(values, additions, sizes, strict=True)]
    return repair(study.layout, study.layout.pack(designs))[0]


def _with_points(values: Values, new: Tensor, size: int) -> Values:
    """One design of `size` points: the `new` ones, (·, inputs), and the heaviest of `values`."""
    keys = [key for key in values if key != WEIGHTS]
    old = torch.stack([values[key][0] for key in keys], dim=1)
    weights, order = values[WEIGHTS][0].sort(descending=True, stable=True)
    kept = min(len(weights), size - len(new))
    points = torch.cat([old[order[:kept]], new])
    weights = torch.cat([weights[:kept], weights.new_full((len(new),), _NEW_SHARE / size)])
    # If there is still room, points are repeated, and the copies share their weight.
    sources = torch.arange(size, device=weights.device) % len(points)
    weights = (weights / sources.bincount())[sources]
    return dict(zip(keys, points[sources].T[:, None], strict=True)) | {WEIGHTS: weights[None]}
