"""The solves of a design run, and the population search that finds each start after the first."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchmmx._monitor import Halt, Relay, stop_requests
from torchmmx._ode import FASTEST

from .._describe import WEIGHTS, Values, as_values
from .._problem import Study, from_cube, repair, seeded
from .._search import ROUNDS, Population, PopulationSearch
from .checkpoint import RoundState, round_from_state, round_to_state
from .context import DesignRun
from .equivalence import OPTIMAL, equivalence
from .rounding import rounded
from .solve import TIE, Outcome, UndefinedStart, solve
from .status import Status

BRIEF = 1
"""Iterations for a first design that only seeds the population, which climbs far more cheaply."""

GENERATIONS = 3
"""Of the population search for a large design. A small one needs one."""

FOUNDERS = 3
"""A population descends from this many of the best designs so far."""

FRESH_EVERY = 3
"""One population in this many starts from nothing, or all would share one ancestor."""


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
        """None if a later start cannot be integrated, which does not end the run, or if the run
        stops before the start is scored. With a `parent`, the adjoint engine carries it on."""
        run = self.run
        state = run.checkpoint.enter(stage)
        if state is None:
            try:
                outcome = self._solve_afresh(start, tolerance, brief, parent)
            except Halt as halt:
                run.stop = Status(halt.status)
                if not self.outcomes:
                    self.unsolved.append(Outcome.unsolved(start))
                return None
            state = {} if outcome is None else outcome.to_state()
            if run.stop is None:
                run.checkpoint.finish(stage, state)
        if not state:
            return None
        outcome = Outcome.from_state(state, run.study.nominal)
        self.outcomes.append(outcome)
        run.progress.extend(outcome.history)
        return outcome

    def next_start(self, number: int) -> Tensor | None:
        """The best new design of a population search; None if the run stops first."""
        run = self.run
        if not run.may_go_on():
            return None
        search, ranked = PopulationSearch(run.study), self.ranked()
        designs = torch.stack([outcome.x for outcome in ranked])
        population = search.founded(designs[: 0 if number % FRESH_EVERY == 1 else FOUNDERS])
        rounds = len(ROUNDS) * (1 if run.small else GENERATIONS)
        for index in range(rounds):
            run.progress.enter(f"population search, round {index + 1}/{rounds}", new=index == 0)
            advance = partial(self._round, search, population, number, index)
            try:
                state = run.checkpoint.once(f"start {number}, round {index + 1}", advance)
            except Halt as halt:
                run.stop = Status(halt.status)
            else:
                population, record = round_from_state(state, designs)
                run.progress.extend([record])
            if not run.may_go_on():
                if len(population.scores):
                    x, worst = self._leader(population)
                    leader = replace(Outcome.unsolved(x), worst=worst, engine=ranked[0].engine)
                    self.unsolved.append(leader)
                return None
        self._extra_starts = population.u[0]
        return search.novel(population, [outcome.x for outcome in ranked if outcome.converged])

    def _solve_afresh(
        self, start: Tensor, tolerance: float, brief: bool, parent: Outcome | None
    ) -> Outcome | None:
        run, limit = self.run, self.run.settings.max_iter
        left = None if limit is None else limit - len(run.progress.history)
        brief = brief and (left is None or left > BRIEF)
        seed = run.settings.seed + len(self.outcomes)
        store = run.checkpoint if run.checkpoint.file else None
        relay = Relay(store, parent.warm_start if parent else None)
        extra_starts = None if parent else self._extra_starts
        engines = ("adjoint",) if parent else self._engines()
        for engine in engines:
            own = replace(run.settings, engine=engine, max_iter=BRIEF if brief else left, seed=seed)
            work = partial(
                solve, run.study, start, own, tolerance, relay, run.progress, extra_starts
            )
            try:
                outcome = run.deadline.solving(work)
                break
            except UndefinedStart:
                if engine == engines[-1] and not self.outcomes:
                    raise
        else:
            return None
        stopping = [Status.INTERRUPTED, Status.TIME_LIMIT]
        # The solver's default iteration limit ends only that start, if there are others.
        if not brief and (limit is not None or run.starts == 1):
            stopping.append(Status.ITERATION_LIMIT)
        if outcome.status in stopping:
            run.stop = outcome.status
        run.stop = run.deadline.halted or run.stop
        may_be_parent = run.ends_on_adjoint and parent is None
        return outcome if may_be_parent else replace(outcome, warm_start=None)

    def _engines(self) -> tuple[str, ...]:
        """Those to try on a start, in order."""
        engine = self.run.settings.engine
        # Asked for by name, the compiled engine would warn of a fallback in every solve.
        if self.run.ends_on_adjoint or engine == "compiled":
            engine = FASTEST
        if engine == "adjoint" and self.outcomes:  # once collocation has taken over, it stays
            return (self.outcomes[-1].engine or engine,)
        if engine in ("adjoint", "collocation") or self.outcomes or not self.run.study.dynamic:
            return (engine,)
        return engine, "collocation"

    def _leader(self, population: Population) -> tuple[Tensor, Tensor]:
        """The population's best design x, and its bad cases y."""
        study = self.run.study
        return from_cube(study.layout, population.z[:1])[0], study.chart.embed(population.u[0])

    def _round(
        self, search: PopulationSearch, before: Population, number: int, index: int
    ) -> RoundState:
        """One round of the search counts as an iteration, so it is shown and can be stopped."""
        run, began = self.run, time.monotonic()
        generator = seeded(run.settings.seed, number, index)
        after = run.deadline.attempt(partial(search.advanced, before, index, generator))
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
        asked = run.progress(replace(record, x=x, points=points, values=after.scores))
        with stop_requests() as signal:
            late = Status.TIME_LIMIT if run.settings.time_left() == 0 else None
            stop = Status.INTERRUPTED if asked or signal.made else late
        run.stop = run.checkpoint.agreed(stop)
        return round_to_state(after, record)


_SPARE_ROUNDS = 2  # beyond one for each point, since a point may also be exchanged for a better one
_NEW_SHARE = 0.3  # a new point starts with this much of an equal share of the weight


def with_missing_points(
    run: DesignRun, solves: Multistart, best: Outcome, tolerance: float
) -> Outcome | None:
    """Solve again with further points, for as long as that gains. None if it never does."""
    points = sum(len(s.block) for s in run.study.layout.slots if s.block.key == WEIGHTS)
    improved = None
    for number in range(1, points + _SPARE_ROUNDS + 1):
        if not run.may_go_on():
            break
        stage = f"{run.starts}, addition {number}"
        run.progress.enter("adding missing points", new=False)
        # One start that was asked for is a local solve: it may gain points, but give none up.
        widen = partial(_widened, run.study, best, exchange=run.settings.starts != 1)
        try:
            start = run.checkpoint.once(f"start {stage}", partial(run.deadline.attempt, widen))
        except Halt as halt:
            run.stop = Status(halt.status)
            break
        if start is None:
            break
        outcome = solves.solve(f"solve {stage}", start.to(best.x), tolerance)
        if outcome is None or not outcome.score > best.score + TIE:
            break
        improved = best = outcome
    return improved


def _widened(study: Study, best: Outcome, exchange: bool) -> Tensor | None:
    """The design x with the missing points; None if it lacks none that it has room for."""
    values = as_values(rounded(study, best.x, best.worst, whole_runs=False), best.x)
    found = equivalence(study, values, best.worst)
    sizes = [len(slot.block) for slot in study.layout.slots if slot.block.key == WEIGHTS]
    new = [
        lacking[: max(int(exchange), size - own[WEIGHTS].shape[1])]
        for own, lacking, size in zip(values, found.lacking, sizes, strict=True)
    ]
    if found.efficiency >= OPTIMAL or not any(map(len, new)):
        return None
    designs = [_joined(*each) for each in zip(values, new, sizes, strict=True)]
    return repair(study.layout, study.layout.pack(designs))[0]


def _joined(values: Values, new: Tensor, size: int) -> Values:
    """A design of `size` points. Without room for a new point, the lightest gives way."""
    keys = [key for key in values if key != WEIGHTS]
    weights, order = values[WEIGHTS][0].sort(descending=True, stable=True)
    kept = min(len(weights), size - len(new))
    points = torch.cat([torch.stack([values[key][0] for key in keys], dim=1)[order[:kept]], new])
    weights = torch.cat([weights[:kept], weights.new_full((len(new),), _NEW_SHARE / size)])
    # Points that are still spare share the place and the weight of others.
    owners = torch.arange(size, device=weights.device) % len(points)
    weights = (weights / owners.bincount())[owners]
    return dict(zip(keys, points[owners].T[:, None], strict=True)) | {WEIGHTS: weights[None]}
