"""``run``, ``evaluate`` and ``fit``. Each returns whether it succeeded."""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import torchmmx as mmx
from torchmmx._monitor import ProgressBar, Stop
from torchmmx._ranks import Group, torchrun_group
from torchmmx._text import printable, show
from torchmmx.problems import Entry

from . import folder as folders
from . import results
from .devices import built_problem, choose_device
from .folder import Flags
from .loading import Arguments, find_problem, is_design
from .terminal import notify

if TYPE_CHECKING:  # a minimax run need not import design
    from torchmmx.design import Result as DesignResult

SOLVER_FLAGS = ("seed", "method", "tol", "max_iter", "max_time", "certify")
DESIGN_FLAGS = ("engine", "starts")
RESUMABLE = ("iteration_limit", "time_limit", "interrupted")  # statuses that suggest --resume


def run(options: Namespace) -> bool:
    entry = find_problem(options.problem)
    device = choose_device(options.device)
    with (
        torchrun_group(device, options.rank_timeout) as group,
        _advising_to_resume(group),
        ExitStack() as cleanup,
    ):
        plan = partial(_plan, options, entry.name, cleanup)
        folder, settings = group.from_first(plan)
        seed = int(settings.get("seed", 0))
        arguments = cleanup.enter_context(built_problem(entry, device, seed))
        _check_arguments(arguments, settings, entry.name)
        arguments = arguments | settings
        if options.overwrite:
            _dry_run(arguments)
        # This deletes the earlier run, so it comes after all that may refuse the new one.
        begin = partial(folders.begin, folder, entry.name, settings, options.resume)
        group.from_first(begin)
        stop = Stop(arguments.get("max_time"))  # for the solve and the report together
        # Signals stay caught until the results are written.
        with stop.listening():
            result = _solve(arguments, entry.name, folder, options.verbose, group)
            if group.is_first:
                _report(result, entry, settings, folder, stop)
    return result.success


def evaluate(options: Namespace) -> bool:
    entry = find_problem(options.problem)
    settings = _given_settings(options)
    with built_problem(entry, choose_device(options.device), options.seed or 0) as arguments:
        if not is_design(arguments):
            raise ValueError(
                f"evaluate scores experiment designs, and {entry.name} is not one. "
                "For the worst case at a given x, call torchmmx.worst_case."
            )
        accepted = inspect.signature(mmx.design.evaluate).parameters
        arguments = {key: value for key, value in (arguments | settings).items() if key in accepted}
        result = mmx.design.evaluate(**arguments | {"design": mmx.design.load(options.design)})
    document = results.describe(result, entry.name, settings) | _design_fields(result)
    show(results.to_json(document) if options.json else result.summary())
    return result.success


def fit(options: Namespace) -> bool:
    from torchmmx.design import _default_starts

    entry = find_problem(options.problem)
    seed = options.seed or 0
    with built_problem(entry, choose_device(options.device), seed) as arguments:
        if not is_design(arguments):
            raise ValueError(f"fit is for experiment designs, and {entry.name} is not one")
        # A single number bounds every parameter.
        sides = options.lower, options.upper
        bounds = [side[0] if side and len(side) == 1 else side for side in sides]
        fitted = mmx.design.fit(
            arguments["experiment"],
            mmx.design.load(options.design),
            options.readings,
            options.start or _default_starts(arguments),
            bounds,
            parameters=arguments.get("parameters"),
            starts=options.starts,
            device=arguments.get("device"),
            seed=seed,
            estimate_noise=options.estimate_noise,
        )
        folder = (options.out or options.readings[0].parent).expanduser()
        text = mmx.design.report(fitted, folder)
    text += f"\nfit.png, fit.json and fit.txt are in {folder}."
    show((folder / "fit.json").read_text(encoding="utf-8").rstrip() if options.json else text)
    return fitted.success


COMMANDS = {"run": run, "evaluate": evaluate, "fit": fit}


@contextmanager
def _advising_to_resume(group: Group) -> Iterator[None]:
    try:
        yield
    except RuntimeError:
        if not group.alone:
            notify(f"rank {group.rank} failed or lost another rank; go on with --resume")
        raise


def _given_settings(options: Namespace) -> Flags:
    flags = {key: getattr(options, key, None) for key in SOLVER_FLAGS + DESIGN_FLAGS}
    return {key: value for key, value in flags.items() if value is not None}


def _plan(options: Namespace, problem: str, cleanup: ExitStack) -> tuple[Path, Flags]:
    """The run's folder, and the settings that override the problem's own."""
    folder = folders.claim(options.out, problem, options.resume, cleanup)
    if options.resume:
        return folder, folders.resumed_settings(folder, problem, _given_settings(options))
    if not options.overwrite:
        folders.refuse_earlier_run(folder)
    return folder, _given_settings(options)


def _check_arguments(arguments: Arguments, settings: Flags, problem: str) -> None:
    required = ("theta",) if is_design(arguments) else ("f", "x0", "y")
    if missing := [key for key in required if key not in arguments]:
        raise ValueError(
            f"problem() of {problem} lacks {', '.join(missing)}. Return f, x0 and y for a minimax "
            "problem, or experiment and theta for a design."
        )
    if "certify" in settings and is_design(arguments):
        raise ValueError(
            f"--certify is for minimax problems, and {problem} is an experiment design"
        )
    for flag in DESIGN_FLAGS:
        if flag in settings and not is_design(arguments):
            raise ValueError(f"--{flag} is for experiment designs, and {problem} is not one")


def _call(arguments: Arguments) -> mmx.Result | DesignResult:
    """Hand the arguments to `design.optimize`, `minimax` or `maximin`."""
    if is_design(arguments):
        return mmx.design.optimize(**arguments)
    solver = mmx.maximin if arguments.get("maximize") else mmx.minimax
    return solver(**{key: value for key, value in arguments.items() if key != "maximize"})


def _dry_run(arguments: Arguments) -> None:
    """Run as far as the start point, writing nothing, so that bad arguments raise now."""

    class StartedError(Exception):
        pass

    def stop(record: mmx.Record) -> None:
        raise StartedError

    silent = {"log_dir": None, "checkpoint": None, "callbacks": [stop], "verbose": False}
    with suppress(StartedError):
        _call(arguments | silent)


def _solve(
    arguments: Arguments, problem: str, folder: Path, verbose: bool, group: Group
) -> mmx.Result | DesignResult:
    """Solve, with logs and checkpoints in `folder`, and a progress bar unless `verbose`."""
    verbose = verbose or arguments.get("verbose", False)
    with closing(ProgressBar(printable(problem))) as bar:
        bars = [bar] if group.is_first and not verbose else []
        monitors = {
            "log_dir": folder,
            "checkpoint": folder / folders.CHECKPOINT,
            "callbacks": [*arguments.get("callbacks", ()), *bars],
            "verbose": verbose,
        }
        return _call(arguments | monitors | {"distributed": not group.alone})


def _report(
    result: mmx.Result | DesignResult, entry: Entry, settings: Flags, folder: Path, stop: Stop
) -> None:
    """Write the result's files and print its summary."""
    seconds = stop.seconds
    document = results.describe(result, entry.name, settings) | {"seconds": seconds}
    if isinstance(result, mmx.Result):
        document |= results.store_solution(result, folder)
        results.write_json(folder / results.RESULT, document)
        summary = results.summary(result, entry.value)
    else:
        from torchmmx.design import _write_findings, _write_plan

        # Whoever finds result.json may rely on design.json. Both precede the slow report.
        _write_plan(result, folder)
        results.write_json(folder / results.RESULT, document | _design_fields(result))
        notify("writing the report, which can take one more optimisation")
        summary = _write_findings(result, folder, folder, stop, logged=("design",))
    hint = " Add --resume to go on." if result.status in RESUMABLE else ""
    show(f"{summary.rstrip()}\nResults are in {folder}, after {seconds:.1f} s.{hint}")


def _design_fields(result: DesignResult) -> dict[str, object]:
    """What result.json has for a design alone."""
    return {
        name: getattr(result, name)
        for name in ("engine", "maximizers", "broken_limits", "efficiency_bound")
    }
