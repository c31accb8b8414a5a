"""`minimax` and `maximin`: the solver, wired to its monitors."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from ._inner import ranks
from ._monitor import (
    Board,
    Callback,
    CheckpointFile,
    IterationTable,
    Limits,
    Relay,
    Saver,
    Store,
    as_callbacks,
    stop_requests,
    supervise,
    unusable,
)
from ._sets import UncertaintySet, check_tol
from ._solver import (
    Layout,
    Problem,
    Result,
    Run,
    SearchOptions,
    Settings,
    UnusableSnapshotError,
    Variables,
    build_problem,
    is_dense,
)

Objective = Callable[[Any, Tensor], Tensor]
_MAX_ITER = 1000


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

    Returns:
        A `Result`. A run that ends badly returns its best point with `success` False.
    """
    return _solve(1.0, **locals())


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
) -> Result:
    """Find the x whose least f(x, y) over the set `y` is largest. See `minimax`."""
    return _solve(-1.0, **locals())


def _solve(sign: float, **given: Any) -> Result:
    max_iter = _MAX_ITER if given["max_iter"] is None else given["max_iter"]
    limits = Limits(max_iter, given["max_time"], time.monotonic())
    callbacks, relay = as_callbacks(given["callbacks"]), _relay(given["checkpoint"])
    store = relay.store
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        problem, settings = _prepare(sign, given)
        stack.enter_context(problem.variables.layout.protected())
        stop = stack.enter_context(stop_requests())
        run = _begin(problem, settings, relay)

        board, save = None, None
        if not given["distributed"] or ranks.is_first():
            save = None if store is None else Saver(store, run.snapshot)
            if given["verbose"]:
                callbacks.insert(0, IterationTable())
            if given["log_dir"] is not None:
                hparams = {name: given[name] for name in ("method", "seed", "hessian")}
                hparams |= {"tol": settings.tol, "variables": problem.variables.size}
                board = Board(given["log_dir"], len(run.history), hparams)
                stack.callback(board.close)
                callbacks.insert(0, board)
        result = supervise(run, limits, callbacks, save, stop)
        relay.left = run.legacy() if relay is given["checkpoint"] else None
        if board is not None:
            board.finish(result)
        if given["verbose"] and ranks.is_first():
            print(result.message)
        return result


def _prepare(sign: float, given: dict[str, Any]) -> tuple[Problem, Settings]:
    method, tol = given["method"], given["tol"]
    if method not in ("interior-point", "exchange"):
        raise ValueError(f"method must be 'interior-point' or 'exchange', not {method!r}.")
    check_tol(tol)
    exchange = method == "exchange"
    options = SearchOptions(given["seed"], given["max_batch"], given["distributed"], exchange)
    variables = Variables(Layout(given["x0"]), given["bounds"])
    place = variables.layout.place
    dense = is_dense(given["hessian"], variables.size, place.device)
    constraints = given["eq"], given["ineq"], given["for_all"]
    problem = build_problem((given["f"], given["y"], sign), variables, *constraints, options)
    tol = float(tol or (1e-8 if place.dtype == torch.float64 else 1e-5))
    return problem, Settings(tol, dense, exchange)


def _relay(checkpoint: Any) -> Relay:
    if isinstance(checkpoint, Relay):
        return checkpoint
    is_store = checkpoint is None or isinstance(checkpoint, Store)
    return Relay(checkpoint if is_store else CheckpointFile(checkpoint))


def _begin(problem: Problem, settings: Settings, relay: Relay) -> Run:
    if (store := relay.store) is None:
        return Run(problem, settings, None, relay.inherited)
    saved = ranks.from_first(store.load, problem.objective.function.distributed)
    try:
        return Run(problem, settings, saved, relay.inherited)
    except UnusableSnapshotError as error:
        raise unusable(store, str(error)) from None
