"""The solves of a design run, and where those after the first start.

A further start comes from a population search. A static design may also be solved again with the
points that the equivalence theorem finds missing.
"""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchmmx._monitor import Halt, Monitors
from torchmmx._ode import FASTEST
from torchmmx._solver import Options, Status

from .._describe import WEIGHTS, Values, as_values
from .._problem import Study, from_cube, repair, seeded
from .._search import ROUNDS, Population, PopulationSearch
from .checkpoint import RoundState, round_from_state, round_to_state
from .context import DesignRun
from .equivalence import OPTIMAL, equivalence
from .rounding import rounded
from .solve import TIE, Outcome, SolveStart, UndefinedStart, solve_design

BRIEF = 1
"""Iterations for a first design that only seeds the population, which climbs far more cheaply."""

GENERATIONS = 3
"""Of the population search for a large design. A small one needs one."""

FOUNDERS = 3
"""A population descends from this many of the best designs so far."""

FRESH_EVERY = 3
"""One population in this many starts from nothing, or all would share one ancestor."""

_SPARE_ROUNDS = 2  # of adding points, beyond one for each: a point may also be exchanged
_NEW_SHARE = 0.3  # a new point starts with this much of an equal share of the weight


class Multistart:
    """Runs solves and population searches, or reads them from the checkpoint if they are done."""

    def __init__(self, run: DesignRun) -> None:
        self.run = run
        self.outcomes: list[Outcome] = []
        self.unsolved: list[Outcome] = []  # where the run was stopped; these may still be the best
        self._extra_starts: Tensor | None = None  # bad cases of the latest population's best design

    def ranked(self) -> list[Outcome]:
        """The outcomes, best first."""
        return sorted(self.outcomes, key=lambda o: o.rank(o.violation, o.score), reverse=True)

    def solve(
        self,
        stage: str,
        start: Tensor,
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
                    self.unsolved.append(Outcome.unsolved(start))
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

    def next_start(self, number: int) -> Tensor | None:
        """The best new design x of a population search; None if the run stops first."""
        run = self.run
        if not run.may_go_on():
            return None
        search = PopulationSearch(run.study)
        ranked = self.ranked()
        designs = torch.stack([outcome.x for outcome in ranked])
        founders = 0 if number % FRESH_EVERY == 1 else FOUNDERS
        population = search.founded(designs[:founders])
        rounds = len(ROUNDS) * (1 if run.small else GENERATIONS)
        for index in range(rounds):
            run.progress.enter(f"population search, round {index + 1}/{rounds}", new=index == 0)
            advance = partial(self._round, search, population, number, index)
            with suppress(Halt):  # the run has then been stopped
                state = run.checkpoint.once(f"start {number}, round {index + 1}", advance)
                population, record = round_from_state(state, designs)
                run.progress.extend([record])
            if not run.may_go_on():
                self._keep_leader(population, ranked[0].engine)
                return None
        self._extra_starts = population.u[0]
        return search.novel(population, [outcome.x for outcome in ranked if outcome.converged])

    def _keep_leader(self, population: Population, engine: str | None) -> None:
        """Hand the best design of a stopped search to the final check, if a round has rated it."""
        if len(population.scores):
            x, worst = self._leader(population)
            self.unsolved.append(replace(Outcome.unsolved(x), worst=worst, engine=engine))

    def _solve_afresh(
        self, start: Tensor, tolerance: float, brief: bool, parent: Outcome | None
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
        x: Tensor,
        options: Options,
        max_iter: int | None,
        tolerance: float,
        parent: Outcome | None,
    ) -> Outcome | None:
        """If no engine can integrate at x: None, or for the first solve `UndefinedStart`."""
        run = self.run
        if parent is None:
            start = SolveStart(x, extra_starts=self._extra_starts)
            engines = self._engines()
        else:
            start = SolveStart(x, warm_start=parent.warm_start)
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

    def _leader(self, population: Population) -> tuple[Tensor, Tensor]:
        """The population's best design x, and its bad cases y."""
        study = self.run.study
        return from_cube(study.layout, population.z[:1])[0], study.chart.embed(population.u[0])

    def _round(
        self, search: PopulationSearch, before: Population, number: int, index: int
    ) -> RoundState:
        """Round `index` of the search for start `number`.

        It counts as an iteration, so callbacks get a record of it, and may stop the run.
        """
        run = self.run
        began = time.monotonic()
        generator = seeded(run.options.solver.seed, number, index)
        after = run.attempt(partial(search.advanced, before, index, generator))
        record = replace(
            run.progress.history[-1],
            iteration=0,
            value=after.scores.min().item(),
            primal_step=0.0,
            dual_step=0.0,
            f_calls=search.screen.calls,
            seconds=time.monotonic() - began,
            event="p",
        )
        x, points = self._leader(after)
        asked_to_stop = run.progress(replace(record, x=x, points=points, values=after.scores))
        run.end(run.stop.agreed(run.group, asked=asked_to_stop))
        return round_to_state(after, record)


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
        outcome = solves.solve(f"solve {stage}", start.to(best.x), tolerance)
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
