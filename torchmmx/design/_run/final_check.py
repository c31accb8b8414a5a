"""The verdict on a finished design: a fresh, hard search at a tight integration tolerance.

An optimiser exploits integration error, so nothing that it computed is reused as a figure. The
check finds the worst θ and the peak of each limited state, tests whether M is singular, and has a
second engine confirm the figures. A static design is also bounded by the equivalence theorem.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._ode import FASTEST, Engine
from torchmmx._solver import Status, worst_case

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
from .._measure import TIGHT, UNIDENTIFIABLE, covariance_root, inflation, scaled_qr_factor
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
from .wording import joined

SEARCH = 1e-6
"""Tight enough to locate the worst cases, which are then scored at `TIGHT`."""

CONFIRMED = 3
"""The worst cases that a second engine scores too. The value rests on the first alone."""

DISTINCT = 0.02
"""Worst cases within this share of every parameter's range are one."""

RANGE_THETAS = 32
"""A sample of this many thetas gives those ranges."""

# The grid on which a limited state is scanned costs about as much as one search.
GRID_THETAS = 64  # a sample of the set
GRID_TIMES = 24  # on each stretch between two switches

MOST_LISTED = 10
"""Broken limits that a message spells out; `broken_limits` has them all."""

NO_EFFECT = 1e-100
"""A parameter whose sensitivities are all below this does not reach the readings at all."""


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

ONE_ENGINE = (
    "No second engine can integrate the model at the worst cases, so the figures rest on one alone."
)


class _Peak(NamedTuple):
    """Where a state comes closest to its limit, or breaks it most."""

    limit: StateLimit
    y: Tensor  # theta, then the position in the experiment
    state: Tensor  # (1,)


@dataclass
class _Findings:
    """What one engine finds out about a design."""

    worst: Tensor  # the distinct worst points y, the very worst first
    scores: Tensor  # at those points
    failure: str | None = None  # why the design cannot be scored
    undefined_at: Tensor | None = None  # a theta at which the model could not be integrated
    engine: str = FASTEST  # the one that was asked for
    engines: Sequence[Engine] = ()  # those that ran
    peaks: list[_Peak] = field(default_factory=list)
    breaches: list[Breach] = field(default_factory=list)  # of limits on states
    rests_on_one_engine: bool = False  # whether a second engine was asked, and none could answer

    @classmethod
    def failed(cls, study: Study, failure: str) -> _Findings:
        return cls(study.nominal.new_zeros(0, len(study.names)), study.nominal[:0], failure)


class _Loss(Score):
    """The negated score of one design, whose maximum over y is the worst case."""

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
    values = as_values(numbers, study.nominal)
    breaches = list(broken_limits(study.experiments, numbers))
    found = _findings(study, numbers, seed, known)
    singularity = disagreement = None
    if found.failure is not None:
        result = unchecked(study, numbers)
    else:
        result, worst_rows = _with_errors(study, numbers, found)
        unidentifiable, singularity = _singularity(study, worst_rows, result.maximizers[0])
        result = replace(result, unidentifiable=unidentifiable)
        if confirm and singularity is None:
            disagreement = _score_disagreement(study, values, found, worst_rows)
            disagreement = disagreement or _limits_disagreement(study, found)
    breaches += found.breaches
    broken = tuple(breach.text for breach in breaches if breach.is_significant)
    status, message = _verdict(broken, found.failure, singularity, disagreement)
    if status == Status.EVALUATED and found.rests_on_one_engine:
        message = f"{message} {ONE_ENGINE}"
    if confirm and status == Status.EVALUATED and not study.dynamic:
        bound, lacking = equivalence(study, values, found.worst)
        shown = 1 if bound < OPTIMAL else 0
        hints = tuple(points[:shown] for points in lacking)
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
    """A design whose final check was cut short, with what the solver knew of its worst case.

    `final_check` also starts from this, and fills in what it finds.
    """
    designs = tuple(map(as_design, as_values(numbers, study.nominal)))
    count = len(study.names)
    unknown = study.nominal.new_full((count, count), math.nan)
    what = "the design has no value" if math.isnan(score) else "the value is only the solver's own"
    return Result(
        design=designs if study.several else designs[0],
        value=study.criterion.reported(score),
        status=Status.INTERRUPTED.value,
        message=f"The final check was cut short, so {what}, and limits on states are unchecked.",
        maximizers=unknown[:0] if worst is None else worst[:, :count],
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
    """The status and the message for the gravest fault."""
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


def _findings(
    study: Study, numbers: Sequence[Numbers], seed: int, known: Tensor | None
) -> _Findings:
    """Search on the fastest engine, and again on collocation if only the former fails."""
    if failure := why_meaningless(numbers):
        return _Findings.failed(study, failure)
    if is_outlandish(study.experiments, numbers):
        return _Findings.failed(study, "it is far outside its limits")
    values = as_values(numbers, study.nominal)
    found = _search(study, values, seed, known, FASTEST)
    if _only_compiled_fails(study, values, found):
        return _search(study, values, seed, known, "collocation")
    return found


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
    """Search the set, then score what is found, and the `known` points, at a tighter tolerance."""
    loss = _Loss(study, values, engine, SEARCH)
    try:
        y = worst_case(
            loss, _dummy_x(study), study.adversary, seed=seed + 1, max_batch=study.max_batch
        ).maximizers
    except ValueError:
        if (undefined := _undefined(loss)) is None:
            raise
        return undefined
    if known is not None:
        y = torch.cat([y, known])
    loss = _Loss(study, values, engine, TIGHT)
    losses, order = loss.at(y).sort(descending=True)
    if (undefined := _undefined(loss)) is not None:
        return undefined
    y = y[order]
    distinct = _is_distinct(study, y, seed)
    return _Findings(y[distinct], -losses[distinct], engine=engine, engines=loss.engines)


def _undefined(loss: _Loss) -> _Findings | None:
    """The findings of a loss that has been NaN at some theta; None if it never has."""
    if (failure := loss.why_undefined()) is None:
        return None
    found = _Findings.failed(loss.study, failure)
    return replace(found, undefined_at=loss.undefined_at, engines=loss.engines)


def _is_distinct(study: Study, y: Tensor, seed: int) -> Tensor:
    """Which of the points y differ in theta from all before them."""
    count = len(study.names)
    least, most = study.sample(RANGE_THETAS, seeded(seed))[:, :count].aminmax(dim=0)
    thetas = y[:, :count]
    near = ((thetas[:, None] - thetas).abs() <= DISTINCT * (most - least)).all(2)
    return ~near.tril(-1).any(1)


def _dummy_x(study: Study) -> Tensor:
    """An x for functions that hold a fixed design, and so ignore it."""
    return study.nominal.new_zeros(1)


def _add_peak(study: Study, limit: StateLimit, seed: int, found: _Findings) -> None:
    """Add the peak of one limited state to `found`, and any breach of the limit."""
    x = _dummy_x(study)
    chart = chart_on(study.theta, study.nominal)
    thetas = chart.embed(chart.sample(GRID_THETAS, seeded(seed)))
    # The search tries one time for each theta, and could miss a peak that a grid sees.
    excess, positions = limit.on_grid(x.expand(len(thetas), 1), thetas, GRID_TIMES)
    if excess.isnan().any():
        found.undefined_at = thetas[excess.isnan()][0]
        found.breaches.append(Breach(math.inf, limit.why_undefined(found.undefined_at)))
        return
    on_grid = torch.cat([thetas, positions[:, None]], dim=1)[excess.argmax()]
    searched = worst_case(limit, x, limit.region, seed=seed + 1, max_batch=study.max_batch)
    candidates = [_Peak(limit, y, limit.state_at(x, y)) for y in (searched.maximizers[0], on_grid)]
    peak = max(candidates, key=lambda each: limit.excess(each.state).item())
    found.peaks.append(peak)
    found.breaches += limit.breaches(x, peak.y, peak.state.item())


def _with_errors(
    study: Study, numbers: Sequence[Numbers], found: _Findings
) -> tuple[Result, Tensor]:
    """A result with the value and the predicted errors, and the rows Q at the worst theta."""
    thetas = found.worst[:, : len(study.names)]
    pair = torch.stack([study.nominal, thetas[0]])
    values = repeated(as_values(numbers, study.nominal), 2)
    rows = study.sensitivities(found.engine, TIGHT)(values, pair)
    roots = covariance_root(*scaled_qr_factor(rows))
    if study.relative:  # back in the parameters' own units
        roots = roots * pair[..., None]
    at_nominal, at_worst = roots @ roots.mT
    result = replace(
        unchecked(study, numbers, found.scores[0].item(), thetas),
        covariance=at_nominal,
        _target_errors=_target_errors(study, roots[:1], pair[:1]),
        _worst_errors=at_worst.diagonal().sqrt(),
        _near_limits=tuple(peak.y[:-1] for peak in found.peaks),
    )
    return result, rows[1]


def _target_errors(study: Study, root: Tensor, theta: Tensor) -> tuple[tuple[float, float], ...]:
    """The value and the standard error of each entry of the target.

    The errors come from a `root` of M⁻¹, since M⁻¹ itself has lost the digits if M is singular.
    """
    if (target := study.criterion.target) is None:
        return ()
    values, jacobian = target(theta)
    return tuple(zip(values[0].tolist(), (jacobian @ root)[0].norm(dim=1).tolist(), strict=True))


def _singularity(study: Study, rows: Tensor, theta: Tensor) -> tuple[tuple[str, ...], str | None]:
    """The parameters that cannot be estimated, and a message if anything of interest cannot."""
    inflated = inflation(rows[None])[0] > UNIDENTIFIABLE
    unidentifiable = tuple(compress(study.names, inflated.tolist()))
    if not study.criterion.is_inestimable(rows[None], theta[None]):
        return unidentifiable, None
    without_effect = list(compress(study.names, (rows.abs().amax(0) < NO_EFFECT).tolist()))
    confounded = [name for name in unidentifiable if name not in without_effect]
    readings = len(rows) - len(study.prior_root)
    faults = []
    if confounded:
        faults.append(f"{joined(confounded)} cannot be told apart")
    if without_effect:
        faults.append(f"no reading depends on {joined(without_effect)}")
    if readings < len(study.names):
        faults.append(f"{len(study.names)} parameters need as many readings, not {readings}")
    return unidentifiable, (
        f"At {study.describe(theta.tolist())} the information matrix is singular: "
        f"{'; '.join(faults)}. Add samples or responses, fix or merge parameters, give a prior, "
        "or leave this theta out of the set."
    )


def _score_disagreement(
    study: Study, values: Sequence[Values], found: _Findings, worst_rows: Tensor
) -> str | None:
    """What a second engine does not confirm about the worst score, if anything."""

    def measure(engine: str, tolerance: float) -> tuple[Tensor, Sequence[Engine]]:
        loss = _Loss(study, values, engine, tolerance)
        return -loss.at(found.worst[:CONFIRMED]).amax(0, keepdim=True), loss.engines

    # The error of a score grows as the columns of Q come close to dependent.
    explained = GLOBAL_ERROR * TIGHT * inflation(worst_rows[None]).max().item()
    allowed = study.criterion.degree * min(LOOSEST, max(AGREEMENT, explained))
    second, reason = _second_opinion(measure, found.scores[:1], found.engines, allowed)
    found.rests_on_one_engine |= second is None and study.dynamic
    if reason is None:
        return None
    return f"the worst case, at {study.describe(found.worst[0].tolist())}: {reason}"


def _limits_disagreement(study: Study, found: _Findings) -> str | None:
    """The same for the peaks of the states. Adds the breaches that only the second engine sees."""
    x = _dummy_x(study)
    for limit, y, state in found.peaks:
        allowed = AGREEMENT * max(limit.size, state.abs().item())
        measure = partial(_state_on_engine, limit, x, y)
        second, reason = _second_opinion(measure, state, limit.engines, allowed)
        if reason is not None:
            return f"state {limit.name} at its limit, for {study.describe(y.tolist())}: {reason}"
        if second is None:
            found.rests_on_one_engine = True
        elif not any(breach.is_significant for breach in limit.breaches(x, y, state.item())):
            found.breaches += limit.breaches(x, y, second.item())
    return None


def _state_on_engine(
    limit: StateLimit, x: Tensor, y: Tensor, engine: str, tolerance: float
) -> tuple[Tensor, Sequence[Engine]]:
    other = limit.on_engine(engine, tolerance)
    return other.state_at(x, y), other.engines


def _second_opinion(
    measure: Measure, first: Tensor, engines: Sequence[Engine], allowed: float
) -> tuple[Tensor | None, str | None]:
    """A second engine's figures for those that `engines` gave as `first`, if any engine has them,
    and the reason if it does not confirm them to within `allowed`.

    The compiled engine must be confirmed. Collocation is confirmed only if the adjoint engine can
    integrate the model, since no other engine copes with a stiff one.
    """
    second = None
    for name in sorted({engine.name for engine in engines}):
        others = ("collocation", "adjoint") if name == "compiled" else ("adjoint",)
        for other in others:
            if (figures := _figures(measure, other, first, allowed)) is not None:
                break
        if figures is None:
            if name == "compiled":
                return None, "only the compiled engine can integrate the model there"
            continue
        second = figures
        if (gap := (second - first).abs().max().item()) > allowed:
            return second, (
                f"the {name} and {other} engines differ by {gap:.2g}, "
                f"where their tolerance explains {allowed:.2g}"
            )
    return second, None


def _figures(measure: Measure, name: str, first: Tensor, allowed: float) -> Tensor | None:
    """One engine's figures, at a tighter tolerance if they differ from `first` at the usual one.

    None if the engine cannot cope with the model.
    """
    figures = None
    for tolerance in (TIGHT, TIGHTEST):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*takes over from the adjoint engine")
            found, engines = measure(name, tolerance)
        was_replaced = any(engine.name != name for engine in engines)
        if was_replaced or not torch.isfinite(found).all():
            break
        figures = found
        if (found - first).abs().max() <= allowed:
            break
    return figures
