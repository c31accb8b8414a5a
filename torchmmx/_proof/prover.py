"""The proof at the end of a solve: no success without it, and a worse case lets the run go on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._inner import AscentGoal, Cases, climb, with_gradients
from torchmmx._monitor import Stop
from torchmmx._numerics import TINY32, seeded_generator
from torchmmx._sets import Chart, UncertaintySet
from torchmmx._solver import Certificate, Iterate, Problem, Status

from .proof import Proof, ProofGoal

TOL = 1e-6  # of each proof, as by default in `certify`
_SECONDS = 60.0  # for each proof, in a run without a time limit
_MOST_ROUNDS = 50  # of proving and going on; a narrow peak that moves with x can elude the solver
_LEAST_UNIT = 1e-6  # of a function's scale: float64 cannot close a gap much below tol times that

# For finding the chart's coordinates of a y.
_SAMPLES = 1024  # points of the set to choose starts from, enough to reach each part of a union
_NEAREST = 8  # of those go on, since the nearest may lie in another part of the set than y
_STEPS = 200  # of each ascent, on a function that costs next to nothing


class _Verdict(NamedTuple):
    """The outcome of one function's proof, on the CPU so that ranks can share it."""

    certificate: Certificate
    closed: bool  # whether the goal was met
    stopped: Status | None  # why the run must end, if that kept the goal from being met


class Prover:
    """A run's `last_check`, which proves the worst case of each function at the solver's x.

    `sets` are those of f and of each `for_all` constraint, and an `index` counts in that order.
    Raises ValueError at once if a function cannot be enclosed at the start.
    """

    def __init__(self, problem: Problem, sets: Sequence[UncertaintySet], stop: Stop) -> None:
        self._problem = problem
        self._sets = sets
        self._stop = stop
        self._rounds = 0
        self.certificate: Certificate | None = None  # once the run has ended after a proof
        start = 0 * problem.variables.origin  # x0, as the solver sees it
        for index in range(len(sets)):
            next(self._proof(index, start, 1.0).batches(), None)

    def __call__(self, current: Iterate, success: Status) -> Status | None:
        """`success` if it is proved, another status if it is not, or None to let the run go on."""
        problem = self._problem
        point = current.state.point
        self.certificate = None
        self._rounds += 1
        verdicts = []
        cases = []
        for index, known in enumerate(point.cases):
            verdict, updated = self._examine(index, point.x, known)
            verdicts.append(verdict)
            cases.append(updated)
        stopped = next((verdict.stopped for verdict in verdicts if verdict.stopped), None)
        has_worse_case = [new is not old for new, old in zip(cases, point.cases, strict=True)]
        proved = all(verdict.closed for verdict in verdicts)

        if any(has_worse_case):
            current.adopt(problem.assemble(point.x, cases, point.multipliers))
            if not len(point.x):
                # x is fixed, so the new cases are the answer, and those of a constraint break it.
                success = Status.INFEASIBLE if any(has_worse_case[1:]) else success
            elif self._rounds < _MOST_ROUNDS and stopped is None:
                return None
            else:
                proved = False
        self.certificate = self._gathered([verdict.certificate for verdict in verdicts])
        return success if proved else stopped or Status.UNPROVED

    def _examine(self, index: int, x: Tensor, cases: Cases) -> tuple[_Verdict, Cases]:
        """Bound one function at x, and compare the bounds with the solver's `cases`.

        The same `cases` come back unless the proof has found a worse one, which then joins them.
        """
        maximizer = self._problem.maximizers[index]
        scale = self._problem.scales.searched[index]
        verdict = maximizer.function.group.from_first(partial(self._prove, index, x))
        maximizer.saturated |= verdict.closed  # no search could add to a proof
        known = max(float(cases.value[0]), maximizer.floor)
        allowed = known + _goal(index, scale).gap(known)
        attained = verdict.certificate.lower
        if not attained > allowed:
            return verdict, cases
        u = _coordinates(maximizer.chart, verdict.certificate.maximizers.to(x.device))
        extended = maximizer.include(x, cases, u)
        if extended.value[0] > allowed:
            return verdict, extended
        # The solver does not see the proof's value there. Only rounding in its dtype excuses that.
        is_rounding = attained <= allowed + _rounding(maximizer.chart, known, scale)
        return verdict._replace(closed=verdict.closed and is_rounding), cases

    def _proof(self, index: int, x: Tensor, scale: float) -> Proof:
        function = self._problem.maximizers[index].function
        argument = self._problem.variables.bind(x)[0]

        def signed(y: Tensor) -> Tensor:
            values = function.f(argument, y)
            return -values if function.sign < 0 and isinstance(values, Tensor) else values

        goal = _goal(index, scale)
        stops = [self._stop, Stop(_SECONDS if self._stop.max_time is None else None)]
        return Proof(function.name, signed, self._sets[index], function.chart.place, goal, stops)

    def _prove(self, index: int, x: Tensor) -> _Verdict:
        proof = self._proof(index, x, self._problem.scales.searched[index])
        for _ in proof.batches():
            pass
        stopped = self._stop.reason()
        closed = proof.upper <= max(proof.goal.floor, proof.lower + proof.goal.gap(proof.lower))
        certificate = proof.certificate()
        on_cpu = replace(certificate, maximizers=certificate.maximizers.cpu())
        return _Verdict(on_cpu, closed, None if closed else stopped)

    def _gathered(self, found: Sequence[Certificate]) -> Certificate:
        """f's certificate, in the user's sign, with those of the constraints inside it."""
        objective = self._problem.objective
        first, *others = (replace(c, maximizers=c.maximizers.to(objective.device)) for c in found)
        if objective.function.sign < 0:
            first = replace(first, lower=-first.upper, upper=-first.lower)
        return replace(first, for_all=tuple(others))


def _goal(index: int, scale: float) -> ProofGoal:
    """A function of small size is proved in its own units. A constraint need only stay under 0."""
    unit = max(min(1.0, scale), _LEAST_UNIT * scale)
    return ProofGoal(TOL, unit, 0.0 if index else -torch.inf)


def _rounding(chart: Chart, value: float, scale: float) -> float:
    """By how much f, as the solver computes it, may fall short of f in real arithmetic."""
    return torch.finfo(chart.place.dtype).eps ** (2 / 3) * max(abs(value), scale)


def _coordinates(chart: Chart, y: Tensor) -> Tensor:
    """The chart's coordinates u of the one point y, found by minimising the distance to it."""
    u = chart.sample(max(_SAMPLES, 2 * chart.choices), seeded_generator())
    points = chart.embed(u).reshape(len(u), -1).double()
    spread = (points.amax(0) - points.amin(0)).clamp_min(TINY32)

    def nearness(u: Tensor) -> Tensor:
        offsets = (chart.embed(u).reshape(len(u), -1).double() - y.double()) / spread
        return -offsets.square().sum(1)

    u = u[nearness(u).topk(min(_NEAREST, len(u))).indices]
    value, gradient = with_gradients(nearness, u)
    if not chart.finite:
        start = Cases.at(u, value, min(2 * chart.dim - 1, _NEAREST))
        goal = AscentGoal(TINY32, 0, _STEPS, 0)
        evaluate: Callable = partial(with_gradients, nearness)
        ends = climb(evaluate, chart, start, gradient, chart.diameter, goal)
        u, value = ends.u, ends.value
    return u[value.argmax(), None]
