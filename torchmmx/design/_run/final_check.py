"""The verdict on a finished design: a fresh, hard search at a tight integration tolerance.

An optimiser exploits integration error, so nothing that it computed is reused as a figure.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchmmx._ode import FASTEST, Engine
from torchmmx._solver import worst_case

from .._describe import (
    Breach,
    Numbers,
    Values,
    as_design,
    as_values,
    broken_limits,
    is_outlandish,
    repeated,
    why_meaningless,
)
from .._measure import TIGHT, UNIDENTIFIABLE, covariance_root, inflation, triangle
from .._problem import (
    Score,
    StateLimit,
    Study,
    chart_on,
    engine_name,
    fixed_design,
    seeded,
    state_limits,
)
from .equivalence import OPTIMAL, equivalence
from .result import Result
from .status import Status
from .wording import joined

SEARCH = 1e-7
"""Tight enough to locate the worst cases, which are then scored at `TIGHT`."""


CONFIRMED = 3
"""The worst cases that a second engine scores too. The value rests on the first alone."""

DISTINCT, RANGE_THETAS = 0.02, 32
"""Worst cases within this share of every parameter's range are one; a sample gives the ranges."""

GRID_THETAS, GRID_TIMES = 64, 24
"""The grid on which a limited state is scanned: about the cost of one search."""

MOST_LISTED = 10
"""Broken limits that a message spells out; `broken_limits` has them all."""

NO_EFFECT = 1e-100
"""A parameter whose sensitivities are all below this does not reach the readings at all."""


@dataclass
class _Findings:
    """What one engine finds out about a design."""

    worst: Tensor  # the distinct worst points y, in order
    scores: Tensor
    failure: str | None = None
    undefined_at: Tensor | None = None  # a theta at which the model could not be integrated
    engines: Sequence[Engine] = ()
    peaks: list[tuple[StateLimit, Tensor, Tensor]] = field(default_factory=list)  # y, the state
    breaches: list[Breach] = field(default_factory=list)


class _Loss(Score):
    """The negated score of one design."""

    def __init__(self, study: Study, values: Sequence[Values], engine: str, tolerance: float):
        super().__init__(study, engine, tolerance, fixed_design(values), sign=-1.0)

    def at(self, y: Tensor) -> Tensor:
        return self(y.new_zeros(len(y), 1), y)


@torch.no_grad()
def final_check(
    study: Study,
    numbers: Sequence[Numbers],
    seed: int,
    known: Tensor | None,
    confirm: bool = True,
) -> Result:
    """Score a design, with `known` holding points y that are already thought to be bad.

    With `confirm`, a success needs a second engine to agree at the worst cases.
    """
    values, result = as_values(numbers, study.nominal), unchecked(study, numbers)
    breaches = list(broken_limits(study.experiments, numbers))
    engine, singularity, disagreement = FASTEST, None, None
    found = _Findings(result.maximizers, study.nominal[:0], why_meaningless(numbers))
    if found.failure is None and is_outlandish(study.experiments, numbers):
        found.failure = "it is far outside its limits"
    if found.failure is None:
        found = _search(study, values, seed, known, engine)
        if _only_compiled_fails(study, values, found):
            engine = "collocation"
            found = _search(study, values, seed, known, engine)
    if found.failure is None:
        thetas = found.worst[:, : len(study.names)]
        pair = torch.stack([study.nominal, thetas[0]])
        rows = study.sensitivities(engine, TIGHT)(repeated(values, 2), pair)
        covariance = _covariance(rows, pair if study.relative else torch.ones_like(pair))
        unidentifiable, singularity = _singularity(study, rows[1], thetas[0])
        result = replace(
            unchecked(study, numbers, found.scores[0].item(), thetas),
            covariance=covariance[0],
            unidentifiable=unidentifiable,
            _target_errors=_target_errors(study, rows[:1], pair[:1]),
            _worst_errors=covariance[1].diagonal().sqrt(),
            _near_limits=tuple(y[:-1] for _, y, _ in found.peaks),
        )
        if confirm and singularity is None:
            disagreement = _confirm_score(study, values, found, rows[1]) or _confirm_limits(
                study, found
            )
    breaches += found.breaches
    broken = tuple(breach.text for breach in breaches if breach.counts)
    status, message = _verdict(broken, found.failure, singularity, disagreement)
    if confirm and status == Status.EVALUATED and not study.dynamic:
        bound, lacking = equivalence(study, values, found.worst)
        hints = tuple(each[: int(bound < OPTIMAL)] for each in lacking)
        result = replace(result, efficiency_bound=bound, _lacking=hints)
    return replace(
        result,
        status=status.value,
        message=message,
        broken_limits=broken,
        violation=max((breach.excess for breach in breaches), default=0.0),
        engine=engine_name(found.engines),
    )


def unchecked(
    study: Study, numbers: Sequence[Numbers], score: float = math.nan, worst: Tensor | None = None
) -> Result:
    """A design whose final check was cut short, with what the solver knew of its worst case."""
    designs = tuple(map(as_design, as_values(numbers, study.nominal)))
    unknown = study.nominal.new_full(2 * study.nominal.shape, math.nan)
    what = "the design has no value" if math.isnan(score) else "the value is only the solver's own"
    return Result(
        design=designs if study.several else designs[0],
        value=study.criterion.reported(score),
        status=Status.INTERRUPTED.value,
        message=f"The final check was cut short, so {what}, and limits on states are unchecked.",
        maximizers=unknown[:0] if worst is None else worst[:, : len(study.names)],
        covariance=unknown,
        unidentifiable=(),
        broken_limits=(),
        violation=math.nan if state_limits(study, None) else 0.0,
        engine=None,
        _study=study,
        _score=score,
        _worst_errors=unknown[0],
    )


def _verdict(
    broken: Sequence[str], failure: str | None, singularity: str | None, disagreement: str | None
) -> tuple[Status, str]:
    if broken:
        listed = list(broken[:MOST_LISTED])
        if len(broken) > MOST_LISTED:
            listed.append(f"and {len(broken) - MOST_LISTED} more")
        return Status.INFEASIBLE, f"The design breaks its limits: {'; '.join(listed)}."
    if failure:
        return Status.NON_FINITE, f"The design cannot be scored: {failure}."
    if singularity:
        return Status.SINGULAR, singularity
    if disagreement:
        return Status.UNCONFIRMED, (
            f"A second engine does not confirm {disagreement}. Check that the model is smooth and "
            "not chaotic, and that the parameters can be told apart."
        )
    return Status.EVALUATED, "The design keeps all its limits."


def _search(
    study: Study, values: Sequence[Values], seed: int, known: Tensor | None, engine: str
) -> _Findings:
    found = _worst_cases(study, values, seed, known, engine)
    if found.failure is None:
        for limit in state_limits(study, TIGHT, fixed_design(values), engine):
            _add_peak(study, limit, seed, found)
    return found


def _only_compiled_fails(study: Study, values: Sequence[Values], found: _Findings) -> bool:
    if found.undefined_at is None or all(engine.name != "compiled" for engine in found.engines):
        return False
    rows = study.sensitivities("collocation", TIGHT)(values, found.undefined_at[None])
    return bool(rows.isfinite().all())


def _worst_cases(
    study: Study, values: Sequence[Values], seed: int, known: Tensor | None, engine: str
) -> _Findings:
    loss, unused = _Loss(study, values, engine, SEARCH), study.nominal.new_zeros(1)
    spread = study.sample(RANGE_THETAS, seeded(seed))
    try:
        y = worst_case(
            loss, unused, study.adversary, seed=seed + 1, max_batch=study.max_batch
        ).maximizers
    except ValueError:
        if (failure := loss.why_undefined()) is None:
            raise
        return _Findings(spread[:0], unused[:0], failure, loss.undefined_at, loss.engines)
    y = y if known is None else torch.cat([y, known])
    loss = _Loss(study, values, engine, TIGHT)
    losses, order = loss.at(y).sort(descending=True)
    if failure := loss.why_undefined():
        return _Findings(spread[:0], unused[:0], failure, loss.undefined_at, loss.engines)
    count = len(study.names)
    thetas, (least, most) = y[order, :count], spread[:, :count].aminmax(dim=0)
    near = ((thetas[:, None] - thetas).abs() <= DISTINCT * (most - least)).all(2)
    distinct = ~near.tril(-1).any(1)
    return _Findings(y[order][distinct], -losses[distinct], engines=loss.engines)


def _add_peak(study: Study, limit: StateLimit, seed: int, found: _Findings) -> None:
    """Find where the state comes closest to its limit, or breaks it most."""
    chart, unused = chart_on(study.theta, study.nominal), study.nominal.new_zeros(1)
    thetas = chart.embed(chart.sample(GRID_THETAS, seeded(seed)))
    # The search tries one time for each theta, and could miss a peak that a grid sees.
    excess, positions = limit.on_grid(unused.expand(len(thetas), 1), thetas, GRID_TIMES)
    if excess.isnan().any():
        found.undefined_at = thetas[excess.isnan()][0]
        found.breaches.append(Breach(math.inf, limit.why_undefined(found.undefined_at)))
        return
    gridded = torch.cat([thetas, positions[:, None]], dim=1)[excess.argmax()]
    searched = worst_case(limit, unused, limit.region, seed=seed + 1, max_batch=study.max_batch)
    candidates = [(y, limit.state_at(unused, y)) for y in (searched.maximizers[0], gridded)]
    y, state = max(candidates, key=lambda pair: limit.excess(pair[1]).item())
    found.peaks.append((limit, y, state))
    found.breaches += limit.breaches(unused, y, state.item())


def _confirm_score(
    study: Study, values: Sequence[Values], found: _Findings, rows: Tensor
) -> str | None:
    def measure(engine: str, tolerance: float) -> tuple[Tensor, Sequence[Engine]]:
        loss = _Loss(study, values, engine, tolerance)
        return -loss.at(found.worst[:CONFIRMED]).amax(0, keepdim=True), loss.engines

    allowed = allowed_gap(rows, study.criterion.degree)
    disagreement = second_opinion(measure, found.scores[:1], found.engines, allowed)[1]
    return (
        disagreement
        and f"the worst case, at {study.describe(found.worst[0].tolist())}: {disagreement}"
    )


def _confirm_limits(study: Study, found: _Findings) -> str | None:
    """Adds the breaches that only the second engine sees."""
    unused = study.nominal.new_zeros(1)
    for limit, y, state in found.peaks:
        allowed = AGREEMENT * max(limit.size, state.abs().item())
        measure = partial(_state, limit, unused, y)
        second, disagreement = second_opinion(measure, state, limit.engines, allowed)
        if disagreement:
            return (
                f"state {limit.name} at its limit, for {study.describe(y.tolist())}: {disagreement}"
            )
        if not any(breach.counts for breach in limit.breaches(unused, y, state.item())):
            found.breaches += limit.breaches(unused, y, second.item())
    return None


def _state(
    limit: StateLimit, x: Tensor, y: Tensor, engine: str, tolerance: float
) -> tuple[Tensor, Sequence[Engine]]:
    other = limit.on_engine(engine, tolerance)
    return other.state_at(x, y), other.engines


def _covariance(rows: Tensor, units: Tensor) -> Tensor:
    root = covariance_root(*triangle(rows)) * units[..., None]
    return root @ root.mT


def _target_errors(study: Study, rows: Tensor, theta: Tensor) -> tuple[tuple[float, float], ...]:
    """Each value and its standard error. Where M is singular, `covariance` has lost the digits."""
    if (target := study.criterion.target) is None:
        return ()
    values, jacobian = target(theta)
    root = covariance_root(*triangle(rows)) * (theta[..., None] if study.relative else 1.0)
    return tuple(zip(values[0].tolist(), (jacobian @ root)[0].norm(dim=1).tolist(), strict=True))


def _singularity(study: Study, rows: Tensor, theta: Tensor) -> tuple[tuple[str, ...], str | None]:
    """The parameters that cannot be estimated, and a message if any of them is of interest."""
    lost = (inflation(rows[None])[0] > UNIDENTIFIABLE).tolist()
    silent = (rows.abs().amax(0) < NO_EFFECT).tolist()
    names = tuple(name for name, flag in zip(study.names, lost, strict=True) if flag)
    if not study.criterion.is_inestimable(rows[None], theta[None]):
        return names, None
    unseen = [name for name, flag in zip(study.names, silent, strict=True) if flag]
    mixed = [name for name in names if name not in unseen]
    faults = [f"{joined(mixed)} cannot be told apart"] * bool(mixed)
    faults += [f"no reading depends on {joined(unseen)}"] * bool(unseen)
    readings = len(rows) - len(study.prior_root)
    if readings < len(study.names):
        faults.append(f"{len(study.names)} parameters need as many readings, not {readings}")
    return names, (
        f"At {study.describe(theta.tolist())} the information matrix is singular: "
        f"{'; '.join(faults)}. Add samples or responses, fix or merge parameters, give a prior, "
        "or leave this theta out of the set."
    )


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
