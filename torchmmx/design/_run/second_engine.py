"""A second engine's opinion on the figures that a result rests on."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmmx._ode import Engine

from .._measure import TIGHT, inflation

Measure = Callable[[str, float], tuple[Tensor, Sequence[Engine]]]
"""Some figures as the named engine gives them at a tolerance, and the engines that then ran."""

AGREEMENT = 1e-5
"""The relative gap allowed between engines: local errors of `TIGHT` add up to far less."""

GLOBAL_ERROR = 100
"""A bound on the error of a whole integration, in units of its local tolerance."""

LOOSEST = 1e-3
"""However ill-conditioned M is, a score that is less sure than this is not worth reporting."""

TIGHTEST = 1e-11
"""A second engine that differs tries again here, in case the error is its own."""


def allowed_gap(rows: Tensor, degree: int) -> float:
    """For the score of rows Q, whose errors grow as the columns of Q come close to dependent."""
    spread = GLOBAL_ERROR * TIGHT * inflation(rows[None]).max().item()
    return degree * min(LOOSEST, max(AGREEMENT, spread))


def second_opinion(
    measure: Measure, first: Tensor, engines: Sequence[Engine], allowed: float
) -> tuple[Tensor, str | None]:
    """The second engine's figures for those that `engines` gave as `first`, and the reason if
    it does not confirm them."""
    names, second = {engine.name for engine in engines}, first
    for name in sorted(names):
        # Only the compiled engine must be confirmed: on a stiff model nothing checks collocation.
        others = ("collocation", "adjoint") if name == "compiled" else ("adjoint",)
        for other in others:
            if (found := _figures(measure, other, first, allowed)) is not None:
                second = found
                break
        else:
            if name == "compiled":
                return first, "only the compiled engine can integrate the model there"
            continue
        if (gap := (second - first).abs().max().item()) > allowed:
            return second, (
                f"the {name} and {other} engines differ by {gap:.2g}, "
                f"where their tolerance explains {allowed:.2g}"
            )
    return second, None


def _figures(measure: Measure, name: str, first: Tensor, allowed: float) -> Tensor | None:
    """None if the engine cannot cope with the model."""
    figures = None
    for tolerance in (TIGHT, TIGHTEST):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*takes over from the adjoint engine")
            found, engines = measure(name, tolerance)
        if any(engine.name != name for engine in engines) or not torch.isfinite(found).all():
            break
        figures = found
        if (found - first).abs().max() <= allowed:
            break
    return figures
