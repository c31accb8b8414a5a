"""`minimax` and `maximin`: the solver, wired to its monitors."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmmx._arguments import check_tol

from ._inner import is_collective, mps, ranks, unanimous_set
from ._monitor import (
    Board,
    Callback,
    CheckpointFile,
    Identity,
    IterationTable,
    Landscape,
    Limits,
    Relay,
    Saver,
    StopRequest,
    Store,
    as_callbacks,
    first_start,
    share_evaluations,
    stop_requests,
    supervise,
    unusable,
)
from ._proof import Prover
from ._sets import UncertaintySet
from ._solver import (
    Layout,
    Problem,
    Result,
    Run,
    Searched,
    SearchOptions,
    Settings,
    Status,
    UnusableSnapshotError,
    Variables,
    build_problem,
    is_dense,
)
from ._text import show

Objective = Callable[[Any, Tensor], Tensor]
_MAX_ITER = 1000
_DEFAULT_TOL = {torch.float64: 1e-8, torch.float32: 1e-5}  # what a gradient can still resolve


@dataclass(frozen=True)
class _Statement:
    """The problem as the user stated it, not yet checked."""

    objective: Searched
    x0: object
    bounds: object
    eq: Callable[[Any], Tensor] | None
    ineq: Callable[[Any], Tensor] | None
    for_all: Sequence[tuple[Objective, UncertaintySet]] | None


@dataclass(frozen=True)
class _SolverOptions:
    method: str
    tol: float | None
    hessian: str
    seed: int
    max_batch: int | None
    distributed: bool
    effort: float


@dataclass(frozen=True)
class _Monitors:
    max_iter: int | None
    max_time: float | None
    log_dir: Any
    checkpoint: str | os.PathLike[str] | Store | Relay | None
    callbacks: Sequence[Callback]
    verbose: bool
    certify: bool


def minimax(
    f: Objective,
    x0: Any,
    y: UncertaintySet,
    bounds: tuple[Any, Any] | None = None,
    eq: Callable[[Any], Tensor] | None = None,
    ineq: Callable[[Any], Tensor] | None = None,
    for_all: Sequence[tuple[Objective, UncertaintySet]] | None = None,
    *,
    method: str = "interior-point",
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    seed: int = 0,
    log_dir: Any = None,
    checkpoint: str | os.PathLike[str] | Store | None = None,
    callbacks: Sequence[Callback] = (),
    verbose: bool = False,
    hessian: str = "auto",
    max_batch: int | None = None,
    distributed: bool = False,
    certify: bool = False,
    effort: float = 1.0,
) -> Result:
    """Find the x whose largest f(x, y) over the set `y` is least.

    Args:
        f: maps one x and a batch of y, shape (B, m), to shape (B,). It is smooth in x.
        x0: the start: a tensor, a dict of tensors or a module. It may be infeasible. The functions
            get x in the same form, and a module holds the solution afterwards.
        y: the set Y.
        bounds: (lower, upper), each a number or shaped like x. None and ±inf mean free.
        eq: a function of x whose entries must be zero.
        ineq: a function of x whose entries must be at most zero.
        for_all: pairs (c, set): c(x, y) must be at most zero for every y in the set.
        method: "interior-point", or "exchange", which searches Y only between whole solves.
        tol: on `Result.kkt_error`. By default 1e-8 in float64 and 1e-5 in float32.
        max_iter: by default 1000. Iterations before a resume count.
        max_time: seconds for this call, checked after each iteration.
        seed: of the inner search. The global generator is not used.
        log_dir: a folder for TensorBoard events, or a SummaryWriter.
        checkpoint: a file that keeps the state of the run. If it exists, the run resumes from it.
        callbacks: each gets a `Record` after every iteration, and may return True to stop the run.
        verbose: print a table of the iterations.
        hessian: "dense" or "lbfgs". "auto" is dense up to 1000 variables.
        max_batch: the most points y in one call of a function.
        distributed: share each batch among the ranks of the default process group.
        certify: report success only once the worst case of f and of each `for_all` constraint is
            proved, as by `certify`. The bounds are in `Result.certificate`.
        effort: scales the work of the search of Y. Raise it for an f with very many local maxima.

    Returns:
        A `Result`. A run that ends badly returns its best point with `success` False.
    """
    problem = _Statement(Searched("f", f, y, sign=1.0), x0, bounds, eq, ineq, for_all)
    solver = _SolverOptions(method, tol, hessian, seed, max_batch, distributed, effort)
    monitors = _Monitors(max_iter, max_time, log_dir, checkpoint, callbacks, verbose, certify)
    return _solve(problem, solver, monitors)


def maximin(
    f: Objective,
    x0: Any,
    y: UncertaintySet,
    bounds: tuple[Any, Any] | None = None,
    eq: Callable[[Any], Tensor] | None = None,
    ineq: Callable[[Any], Tensor] | None = None,
    for_all: Sequence[tuple[Objective, UncertaintySet]] | None = None,
    *,
    method: str = "interior-point",
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    seed: int = 0,
    log_dir: Any = None,
    checkpoint: str | os.PathLike[str] | Store | Relay | None = None,
    callbacks: Sequence[Callback] = (),
    verbose: bool = False,
    hessian: str = "auto",
    max_batch: int | None = None,
    distributed: bool = False,
    certify: bool = False,
    effort: float = 1.0,
) -> Result:
    """Find the x whose least f(x, y) over the set `y` is largest. See `minimax`."""
    problem = _Statement(Searched("f", f, y, sign=-1.0), x0, bounds, eq, ineq, for_all)
    solver = _SolverOptions(method, tol, hessian, seed, max_batch, distributed, effort)
    monitors = _Monitors(max_iter, max_time, log_dir, checkpoint, callbacks, verbose, certify)
    return _solve(problem, solver, monitors)


def _solve(stated: _Statement, solver: _SolverOptions, monitors: _Monitors) -> Result:
    max_iter = _MAX_ITER if monitors.max_iter is None else monitors.max_iter
    limits = Limits(max_iter, monitors.max_time, time.monotonic())
    callbacks, relay = as_callbacks(monitors.callbacks), _relay(monitors.checkpoint)
    store = relay.store
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        problem, settings = _prepare(stated, solver)
        stack.enter_context(mps.completed(problem.variables.layout.place.device))
        together = solver.distributed or _shares_a_loader(stated, solver, problem)
        certify = ranks.from_first(lambda: bool(monitors.certify), together)
        if together and certify and _shares_a_loader(stated, solver, problem):
            raise ValueError("certify cannot bound a loss whose data lie on several ranks.")
        if together:
            stack.enter_context(ranks.taking_part(problem.variables.layout.place.device))
            solver = ranks.from_first(lambda: solver, together)
            problem, settings = _prepare_as_first(stated, solver, problem.variables.layout)
        stack.enter_context(problem.variables.layout.protected())
        stop = stack.enter_context(stop_requests())
        prover = _prover(problem, stated, limits, stop) if certify else None
        identity = _identity(stated, solver, problem)
        run, snapshot = _begin(problem, settings, relay, identity, together)
        run.last_check = prover or run.last_check

        board, save = None, None
        if not together or ranks.is_first():
            save = None if store is None else Saver(store, snapshot)
            if monitors.verbose:
                callbacks.insert(0, IterationTable())
            if monitors.log_dir is not None:
                hparams = {"method": solver.method, "seed": solver.seed, "hessian": solver.hessian}
                sizes = {"tol": settings.tol, "effort": solver.effort}
                sizes |= {"variables": problem.variables.size}
                place, alone = problem.variables.layout.place, solver.distributed or not together
                landscape = Landscape(stated.objective, place, solver.max_batch, may_call=alone)
                board = Board(monitors.log_dir, len(run.history), {**hparams, **sizes}, landscape)
                stack.callback(board.close)
                callbacks.insert(0, board)
        result = supervise(run, limits, callbacks, save, stop, together)
        result = result if prover is None else replace(result, certificate=prover.certificate)
        relay.left = run.legacy() if relay is monitors.checkpoint else None
        if board is not None:
            board.finish(result)
        if monitors.verbose and ranks.is_first():
            show(result.message)
        return result


def _prepare(stated: _Statement, solver: _SolverOptions) -> tuple[Problem, Settings]:
    method, tol = solver.method, solver.tol
    if method not in ("interior-point", "exchange"):
        raise ValueError(f"method must be 'interior-point' or 'exchange', not {method!r}.")
    check_tol(tol)
    exchange = method == "exchange"
    options = SearchOptions(
        solver.seed, solver.max_batch, solver.distributed, exchange, solver.effort
    )
    variables = Variables(Layout(stated.x0), stated.bounds)
    place = variables.layout.place
    dense = is_dense(solver.hessian, variables.size, place.device)
    constraints = stated.eq, stated.ineq, stated.for_all
    problem = build_problem(stated.objective, variables, *constraints, options)
    tol = float(tol or _DEFAULT_TOL[place.dtype])
    return problem, Settings(tol, dense, exchange, solver.hessian == "auto")


def _identity(stated: _Statement, solver: _SolverOptions, problem: Problem) -> Identity:
    pairs = enumerate(stated.for_all or ())
    searched = [stated.objective, *(Searched(f"for_all[{i}]", c, y) for i, (c, y) in pairs)]
    plain = {"eq": stated.eq, "ineq": stated.ineq}
    return Identity(problem.variables, searched, plain, solver.max_batch)


def _shares_a_loader(stated: _Statement, solver: _SolverOptions, problem: Problem) -> bool:
    """Whether a function holds a loss with `distributed=True`, which ties the ranks together."""

    def call_each() -> None:
        with problem.variables.layout.protected():
            _identity(stated, solver, problem).call_each()

    return is_collective(call_each)


def _prepare_as_first(
    stated: _Statement, solver: _SolverOptions, layout: Layout
) -> tuple[Problem, Settings]:
    """The problem with the first rank's start, and that rank's answer to every question."""
    objective = stated.objective._replace(y=unanimous_set(stated.objective.y))
    for_all = [(c, unanimous_set(y)) for c, y in stated.for_all or ()]
    started = replace(stated, x0=first_start(layout))
    # Compared as given: the copies talk to the other ranks, which a different problem would not.
    with layout.protected():
        _identity(started, solver, _prepare(started, solver)[0]).require_same_on_ranks()
    problem, settings = _prepare(replace(started, objective=objective, for_all=for_all), solver)
    share_evaluations(problem)
    return problem, settings


def _prover(problem: Problem, stated: _Statement, limits: Limits, stop: StopRequest) -> Prover:
    def reason_to_stop() -> Status | None:
        return Status.INTERRUPTED if stop.made else Status.TIME_LIMIT if limits.late() else None

    sets = [stated.objective.y, *(y for _, y in stated.for_all or ())]
    return Prover(problem, sets, reason_to_stop, limited=limits.max_time is not None)


def _relay(checkpoint: str | os.PathLike[str] | Store | Relay | None) -> Relay:
    if isinstance(checkpoint, Relay):
        return checkpoint
    if checkpoint is None or isinstance(checkpoint, Store):
        return Relay(checkpoint)
    return Relay(CheckpointFile(checkpoint))


def _begin(
    problem: Problem, settings: Settings, relay: Relay, identity: Identity, together: bool
) -> tuple[Run, Callable[[], dict[str, Any]]]:
    """The run, resumed if there is a checkpoint, and what gives its state for the next one."""
    store = relay.store
    name, saved = ranks.from_first(
        lambda: (None, None) if store is None else (str(store), store.load()), together
    )
    try:
        stamp = identity.stamp(saved) if name else {}
        run = Run(problem, settings, saved, relay.inherited)
    except UnusableSnapshotError as error:
        raise unusable(name, str(error)) from None
    return run, lambda: identity.stamped(run.snapshot(), stamp)
