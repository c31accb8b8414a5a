"""result.json, the solution file beside it, and the summary on the terminal."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

import torchmmx as mmx
from torchmmx._monitor import replacing
from torchmmx._solver import Certificate
from torchmmx._text import jsonable

if TYPE_CHECKING:  # a minimax run need not import design
    from torchmmx.design import Result as DesignResult

RESULT = "result.json"
RESULT_FORMAT = {"format": "torchmmx.result", "version": 1}
SOLUTION = "solution.pt"
SOLUTION_FORMAT = {"format": "torchmmx.solution", "version": 1}
MAX_INLINE_NUMBERS = 10_000  # a larger part goes to SOLUTION, so that result.json stays readable
MAX_PRINTED_NUMBERS = 8  # of x: about one line
VERDICT = ("status", "success", "message")
FIGURES = ("value", "iterations", "f_calls", "kkt_error", "violation")


def describe(
    result: mmx.Result | DesignResult, problem: str, settings: Mapping[str, object]
) -> dict[str, object]:
    """What result.json says of any result, the solver's or a design's."""
    document: dict[str, object] = {
        **RESULT_FORMAT,
        "torchmmx": mmx.__version__,
        "problem": problem,
        "settings": settings,
        **{name: getattr(result, name) for name in VERDICT + FIGURES},
    }
    if proof := getattr(result, "certificate", None):
        document["certificate"] = _certificate_fields(proof)
    return document


def _certificate_fields(proof: Certificate) -> dict[str, object]:
    return vars(proof) | {"for_all": [_certificate_fields(part) for part in proof.for_all]}


def store_solution(result: mmx.Result, folder: Path) -> dict[str, object]:
    """The solution's part of result.json. If x is a module or any part is large, the whole solution
    is written to `SOLUTION`, and result.json gets the small parts and that file's name."""
    is_module = isinstance(result.x, nn.Module)
    solution: dict[str, object] = {
        "x": result.x.state_dict() if is_module else result.x,
        "maximizers": result.maximizers,
        "weights": result.weights,
        "violators": result.violators,
    }
    small = {key: part for key, part in solution.items() if _size(part) <= MAX_INLINE_NUMBERS}
    if is_module:
        small.pop("x", None)
    if len(small) == len(solution):
        return solution
    with replacing(folder / SOLUTION) as file:
        torch.save(SOLUTION_FORMAT | {key: _on_cpu(part) for key, part in solution.items()}, file)
    return small | {"solution_file": SOLUTION}


def write_json(path: Path, document: Mapping[str, object]) -> None:
    with replacing(path) as file:
        file.write(f"{to_json(document)}\n".encode())


def to_json(document: Mapping[str, object]) -> str:
    return json.dumps(jsonable(document), indent=2, allow_nan=False)


def summary(result: mmx.Result, known_value: float | None) -> str:
    known = "" if known_value is None else f" (known optimum {known_value:.10g})"
    rows = {
        "status": result.status,
        "worst case": f"{result.value:.10g}{known}",
        "maximisers": str(len(result.maximizers)),
        "KKT error": f"{result.kkt_error:.1e}",
        "violation": f"{result.violation:.1e}",
        "iterations": f"{result.iterations}, with {result.f_calls} calls of f",
    }
    if proof := result.certificate:
        rows["proved"] = f"{proof.lower:.10g} <= worst case <= {proof.upper:.10g}"
    if isinstance(result.x, Tensor) and result.x.numel() <= MAX_PRINTED_NUMBERS:
        rows["x"] = ", ".join(f"{number:.7g}" for number in result.x.flatten().tolist())
    return "\n".join([result.message, *(f"{label:<11} {text}" for label, text in rows.items())])


def _size(value: object) -> int:
    """How many numbers a part of the solution holds."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return value.numel() if isinstance(value, Tensor) else 1


def _on_cpu(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _on_cpu(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_on_cpu(part) for part in value]
    return value.detach().cpu() if isinstance(value, Tensor) else value
