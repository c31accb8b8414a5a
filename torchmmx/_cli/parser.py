"""The command line's arguments."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torchmmx

DEFAULT_RANK_TIMEOUT = 120.0  # seconds
LARGEST_SEED = 2**32 - 1  # torch's CPU generator uses only 32 bits of a seed


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchmmx",
        description="Solve continuous minimax problems and design robust experiments.",
        epilog="Exit status: 0 on success, 1 when a run ends without it, 2 on a wrong call.",
    )
    parser.add_argument("--version", action="version", version=f"torchmmx {torchmmx.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    listing = command("list", "name the bundled problems")
    listing.add_argument("--sources", action="store_true", help="say where each comes from")

    run = command("run", "solve a problem, and write the results to a folder")
    _add_problem_arguments(run)
    _add_run_arguments(run)

    evaluate = command("evaluate", "find the worst case of a given experiment design")
    _add_problem_arguments(evaluate)
    evaluate.add_argument("design", type=Path, help="a design.json")
    evaluate.add_argument("--json", action="store_true", help="print in the layout of result.json")

    fit = command("fit", "estimate theta from the readings of an experiment that has been run")
    _add_problem_arguments(fit)
    _add_fit_arguments(fit)
    return parser


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("design", type=Path, help="the design.json that was run")
    add(
        "readings", type=Path, nargs="+", help="a readings.csv; or several, one for each experiment"
    )
    add("--out", type=Path, metavar="DIR", help="for the results (default: beside the readings)")
    each: dict[str, Any] = {"type": _numbers, "metavar": "A,B,..."}
    add("--start", **each, help="a guess at theta (default: the problem's nominal theta)")
    add("--lower", **each, help="lower bounds: one for all parameters, or one for each")
    add("--upper", **each, help="upper bounds, likewise; inf is none")
    add("--starts", type=_whole(1), metavar="N", help="starts to try (default: 8)")
    add("--estimate-noise", action="store_true", help="fit a factor on each response's noise")
    add("--json", action="store_true", help="print fit.json")
    add("--verbose", action="store_true", help="print errors' tracebacks")


def _add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a name from `torchmmx list`, or a .py file that defines problem()")
    add("--device", help="cpu, cuda, cuda:1, mps (default: where the problem puts its tensors)")
    add("--seed", type=_whole(0, LARGEST_SEED), metavar="N", help="random seed (default: 0)")


def _add_run_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="results folder (default: a new one under runs/)")
    add("--method", choices=["interior-point", "exchange"], help="default: interior-point")
    engines = ["adjoint", "collocation", "compiled"]
    add("--engine", choices=engines, help="ODE engine of a design (default: adjoint)")
    add("--starts", type=_whole(1), metavar="N", help="starting designs to try")
    add("--tol", type=_positive, help="tolerance on the KKT error")
    add("--max-iter", type=_whole(0), metavar="N", help="stop after this iteration")
    add("--max-time", type=_positive, metavar="SECONDS", help="stop after this long")
    add("--certify", action="store_const", const=True, help="prove the worst case that is reported")
    add("--verbose", action="store_true", help="print an iteration table, and errors' tracebacks")
    add(
        "--rank-timeout",
        type=_positive,
        default=DEFAULT_RANK_TIMEOUT,
        metavar="SECONDS",
        help="under torchrun, how long to wait for another rank (default: %(default)g)",
    )
    earlier = parser.add_mutually_exclusive_group().add_argument
    earlier("--resume", action="store_true", help="go on with the run in the folder")
    earlier("--overwrite", action="store_true", help="replace the run in the folder")


def _whole(least: int, most: float = math.inf) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not least <= int(text) <= most:
            allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
            raise argparse.ArgumentTypeError(f"must be {allowed}, not {text}")
        return int(text)

    return integer


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be numbers such as 1,0.5, not {text!r}") from None


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
