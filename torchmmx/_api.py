"""`minimax` and `maximin`: the solver, wired to its monitors."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._inner import mps
from ._monitor import (
    Board,
    Callback,
    Identity,
    IterationTable,
    Landscape,
    Monitors,
    Saver,
    Stop,
    Store,
    as_callbacks,
    as_store,
    first_start,
    share_evaluations,
    supervise,
    unusable,
)
from ._proof import Prover
from ._ranks import Group, group_for, is_collective, unanimous_set
from ._sets import UncertaintySet
from ._solver import (
    Options,
    Problem,
    Result,
    Run,
    Saved,
    Searched,
    Statement,
    UnusableSnapshotError,
    VariableLayout,
    Variables,
    build_problem,
)
from ._text import show

Objective = Callable[[Any, Tensor], Tensor]


class Solution(NamedTuple):
    """What `solve` returns: the user's result, and what a design run needs besides."""

    result: Result
    warm_start: Saved  # the last state, from which another solve of the problem can begin
    skipped_checks: bool  # whether a limit on size or cost cut a check of optimality short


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
    checkpoint: str | os.PathLike[str] | None = None,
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
        max_time: seconds for this call. Ending in good order may take a tenth more, or a second.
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
    statement = Statement(Searched("f", f, y, sign=1.0), x0, bounds, eq, ineq, for_all)
    group = group_for(distributed)
    options = Options(method, tol, hessian, seed, max_batch, effort, bool(certify), group)
    monitors = Monitors(
        Stop(max_time), max_iter, as_store(checkpoint), as_callbacks(callbacks), log_dir, verbose
    )
    return solve(statement, options, monitors).result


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
    checkpoint: str | os.PathLike[str] | None = None,
    callbacks: Sequence[Callback] = (),
    verbose: bool = False,
    hessian: str = "auto",
    max_batch: int | None = None,
    distributed: bool = False,
    certify: bool = False,
    effort: float = 1.0,
) -> Result:
    """Find the x whose least f(x, y) over the set `y` is largest. See `minimax`."""
    statement = Statement(Searched("f", f, y, sign=-1.0), x0, bounds, eq, ineq, for_all)
    group = group_for(distributed)
    options = Options(method, tol, hessian, seed, max_batch, effort, bool(certify), group)
    monitors = Monitors(
        Stop(max_time), max_iter, as_store(checkpoint), as_callbacks(callbacks), log_dir, verbose
    )
    return solve(statement, options, monitors).result


def solve(
    statement: Statement, options: Options, monitors: Monitors, warm_start: Saved | None = None
) -> Solution:
    """Solve from the checkpoint if there is one, or else from `warm_start`, or else from x0.

    A warm start comes from a solve of the same problem, whose f may have been an approximation.
    """
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        problem = build_problem(statement, options)
        device = problem.variables.layout.place.device
        stack.enter_context(mps.completed(device))
        # The ranks make a run together if they share out the batches of y, or else a loader.
        shares_loader = options.group.alone and _shares_a_loader(statement, problem, options)
        group = Group() if shares_loader else options.group
        stack.enter_context(group.taking_part(device))
        if not group.alone:
            options = group.as_first(options)
            if options.certify and shares_loader:
                raise ValueError("certify cannot bound a loss whose data lie on several ranks.")
            problem = _as_on_first_rank(group, statement, problem, options)
        if not group.is_first:
            monitors = replace(monitors, log_dir=None, verbose=False)
        stack.enter_context(problem.variables.layout.protected())
        stack.enter_context(monitors.stop.listening())
        if group.alone:  # ranks exchange values all the time, and can only stop between iterations
            for maximizer in problem.maximizers:
                maximizer.function.check = monitors.stop.check_solve

        sets = [searched.y for searched in statement.searched()]
        prover = Prover(problem, sets, monitors.stop) if options.certify else None
        run, save = _begin(statement, problem, options, monitors.store, warm_start, group)
        problem.variables.layout.warn_of_batch_statistics()
        if prover is not None:
            run.last_check = prover
        board = stack.enter_context(
            _board(monitors.log_dir, run, statement, options, shares_loader)
        )
        table = IterationTable() if monitors.verbose else None
        displays = [display for display in (board, table) if display is not None]
        monitors = replace(monitors, callbacks=[*displays, *monitors.callbacks])

        result = supervise(run, monitors, save, group)
        if prover is not None:
            result = replace(result, certificate=prover.certificate)
        if board is not None:
            board.finish(result)
        if monitors.verbose:
            show(result.message)
        return Solution(result, run.warm_start(), bool(run.current.remarks))


def _shares_a_loader(statement: Statement, problem: Problem, options: Options) -> bool:
    """Whether a function holds a loss with `distributed=True`, which ties the ranks together."""

    def call_each() -> None:
        with problem.variables.layout.protected():
            Identity(statement, problem.variables, options.max_batch).call_each()

    return is_collective(call_each)


def _as_on_first_rank(
    group: Group, statement: Statement, own: Problem, options: Options
) -> Problem:
    """The problem with the first rank's start, and with that rank's values and gradients.

    `own` is this rank's problem. Raises ValueError if it is not the same as the first rank's.
    """
    layout = own.variables.layout
    statement = replace(statement, x0=first_start(group, layout))
    # The sets are compared as given, since their unanimous copies would hide a difference.
    with layout.protected():
        variables = Variables(VariableLayout(statement.x0), statement.bounds)
        Identity(statement, variables, options.max_batch).require_same_on_ranks(group)
    objective = statement.objective._replace(y=unanimous_set(statement.objective.y))
    for_all = [(c, unanimous_set(y)) for c, y in statement.for_all or ()]
    problem = build_problem(replace(statement, objective=objective, for_all=for_all), options)
    share_evaluations(problem)
    return problem


def _begin(
    statement: Statement,
    problem: Problem,
    options: Options,
    store: Store | None,
    warm_start: Saved | None,
    group: Group,
) -> tuple[Run, Saver | None]:
    """The run, resumed if the first rank's store holds one, and on that rank what saves it."""

    def read() -> tuple[str | None, Saved | None]:
        return (None, None) if store is None else (str(store), store.load())

    name, saved = group.from_first(read)
    identity = Identity(statement, problem.variables, options.max_batch)
    try:
        # Every rank takes the stamp, as it calls f, which may be a collective loss.
        stamp = identity.stamp(saved) if name else {}
        run = Run(problem, options, saved, warm_start)
    except UnusableSnapshotError as error:
        raise unusable(name, str(error)) from None
    if store is None or not group.is_first:
        return run, None
    return run, Saver(store, lambda: identity.stamped(run.snapshot(), stamp))


@contextmanager
def _board(
    log_dir: Any, run: Run, statement: Statement, options: Options, shares_loader: bool
) -> Iterator[Board | None]:
    """The run's TensorBoard, open inside the block. None without a `log_dir`."""
    if log_dir is None:
        yield None
        return
    variables = run.problem.variables
    hparams = {
        "method": options.method,
        "seed": options.seed,
        "hessian": options.hessian,
        "tol": run.settings.tol,
        "effort": options.effort,
        "variables": variables.size,
    }
    may_call = not shares_loader  # only one rank draws, and all must call such an f together
    landscape = Landscape(statement.objective, variables.layout.place, options.max_batch, may_call)
    with closing(Board(log_dir, len(run.history), hparams, landscape)) as board:
        yield board
