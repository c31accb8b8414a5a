"""The threat model: the caller's ``eps``, ``norm``, ``clip`` and ``transform``, as a `Region`.

A radius gives a `BallRegion`. So does a set that is added to the inputs and is a norm ball around
zero, since the search of a ball makes full use of the room that ``clip`` leaves. Any other set
gives a `SetRegion`.
"""

import math
from numbers import Real

import torch
from torch import Tensor

from torchmmx._arguments import as_sides, check_nonnegative
from torchmmx._sets import NormBall, Place, UncertaintySet, as_norm_ball, chart_of, width_of

from .._models import widened
from .ball import BallRegion
from .members import Members, y_dtype
from .region import ClippedInputs, Region
from .set_region import SetRegion, Transform

Eps = float | Tensor | UncertaintySet
Limit = float | Tensor | None
Clip = tuple[Limit, Limit] | None

_ORDERS = {"linf": math.inf, "l2": 2.0}


class ThreatModel:
    """Makes each batch's region. It is told ``eps`` each time, as that may change in training."""

    def __init__(self, norm: str, clip: Clip, transform: Transform | None, ascends: bool) -> None:
        """A search that never ``ascends`` can only sample, and so gets no ball for a set."""
        if not isinstance(norm, str) or norm.lower() not in _ORDERS:
            raise ValueError(
                f'norm must be "linf" or "l2", not {norm!r}; for any other shape pass a set as '
                "eps, such as mmx.Ball(torch.zeros(components), radius, p=1)"
            )
        if transform is not None and not callable(transform):
            raise TypeError(
                f"transform must be a function of (inputs, y), not {type(transform).__name__}"
            )
        self._order = _ORDERS[norm.lower()]
        self._clip = clip
        self._transform = transform
        self._ascends = ascends
        # What was last made of a set, which is costly, and from which set for which place.
        self._prepared: NormBall | Members | None = None
        self._prepared_for: tuple[UncertaintySet, Place] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_prepared": None, "_prepared_for": None}

    def check(self, eps: Eps) -> None:
        """Refuse an ``eps`` that is no radius or set, or does not go with the other arguments."""
        if isinstance(eps, UncertaintySet):
            if self._order != _ORDERS["linf"]:
                raise ValueError("norm goes with a radius, and eps is a set; leave norm out")
            return
        _check_radius(eps)
        if self._transform is not None:
            raise TypeError("with a transform, eps must be the set of its y, such as a Box")
        if not self._ascends:
            raise ValueError("steps must be at least 1, not 0, unless eps is a set")

    def around(self, inputs: Tensor, eps: Eps, seed: int) -> Region:
        """The region of one batch. ``seed`` fixes the points of a set that draws are taken from."""
        self.check(eps)
        clean = _checked_inputs(inputs, self._clip)
        if not isinstance(eps, UncertaintySet):
            radius = eps if isinstance(eps, Tensor) else float(eps)
            return BallRegion(clean, _broadcast("eps", radius, clean.center), self._order)
        if self._transform is None:
            _check_width(eps, inputs)
        # A y that is added follows the inputs. One that a transform sees follows its set first.
        dtype = clean.center.dtype if self._transform is None else y_dtype(eps, inputs.dtype)
        prepared = self._prepare(eps, Place(inputs.device, dtype), seed)
        if isinstance(prepared, Members):
            return SetRegion(clean, prepared, self._transform)
        return _ball_around(clean, prepared)

    def _prepare(self, y: UncertaintySet, place: Place, seed: int) -> NormBall | Members:
        if self._prepared is None or self._prepared_for != (y, place):
            ball = as_norm_ball(y) if self._transform is None and self._ascends else None
            if ball is None:
                with torch.inference_mode(False):  # autograd must be able to save its tensors
                    self._prepared = Members(chart_of(y, place, "eps"), seed)
            else:
                vectors = (vector.to(place.dtype).to(place.device) for vector in ball[1:])
                self._prepared = NormBall(ball.order, *vectors)
            self._prepared_for = y, place
        if isinstance(self._prepared, Members) and self._prepared.seed != seed:
            self._prepared = Members(self._prepared.chart, seed)
        return self._prepared


def _ball_around(clean: ClippedInputs, ball: NormBall) -> BallRegion:
    center = clean.center
    radii, lower, upper = (vector.reshape(center.shape[1:]) for vector in ball[1:])
    limits = clean.lower.maximum(center + lower), clean.upper.minimum(center + upper)
    return BallRegion(ClippedInputs(center, *limits), radii.expand_as(center), ball.order)


def _check_radius(eps: object) -> None:
    if isinstance(eps, Real):
        check_nonnegative(eps, "eps")  # type: ignore[arg-type]
    elif not isinstance(eps, Tensor):
        raise TypeError(
            "eps must be one number, a tensor, or a set such as mmx.Box(lower, upper), "
            f"not {type(eps).__name__}"
        )
    elif not (eps.isfinite() & (eps >= 0)).all():
        raise ValueError(f"eps must be finite and at least 0, not {eps}")


def _check_width(y: UncertaintySet, inputs: Tensor) -> None:
    components = math.prod(inputs.shape[1:])
    if width_of(y) != components:
        raise ValueError(
            f"the members of the set eps have {width_of(y)} entries, and cannot be added to "
            f"examples of {components}; give the set {components} entries, or pass "
            "transform=lambda inputs, y: ... to say what y does"
        )


def _checked_inputs(inputs: Tensor, clip: Clip) -> ClippedInputs:
    if not isinstance(inputs, Tensor):
        raise TypeError(f"inputs must be a tensor, not {type(inputs).__name__}")
    if not inputs.is_floating_point():
        raise TypeError(
            f"inputs must be floating point, not {inputs.dtype}; "
            "convert images to floats, and perturb embeddings rather than token ids"
        )
    if inputs.ndim == 0 or inputs.numel() == 0:
        raise ValueError(
            f"inputs of shape {tuple(inputs.shape)} are empty or have no batch dimension; "
            "pass at least one example, with examples along the first dimension"
        )
    center = widened(inputs.detach())
    # The limits are rounded as the inputs were. Autograd saves them when a set's moves are clipped.
    with torch.inference_mode(False):
        sides = as_sides(clip, "clip")
        lower, upper = (_broadcast("a limit of clip", side, inputs).to(center) for side in sides)
    room = torch.minimum(center - lower, upper - center)  # NaN or -inf at an infinite input
    if not room.min() >= 0:
        raise ValueError(_why_outside(center, lower, upper))
    return ClippedInputs(center, lower, upper)


def _broadcast(name: str, value: float | Tensor, inputs: Tensor) -> Tensor:
    # A copy, since the value may have been made in inference mode.
    tensor = torch.as_tensor(value, dtype=inputs.dtype, device=inputs.device).detach().clone()
    try:
        return tensor.expand(inputs.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to inputs of shape "
            f"{tuple(inputs.shape)}; one value per channel of an image has shape (channels, 1, 1)"
        ) from None


def _why_outside(center: Tensor, lower: Tensor, upper: Tensor) -> str:
    if not center.isfinite().all():
        return "inputs contain NaN or infinity; remove or impute those values"
    if not (lower <= upper).all():
        return "clip must be (lower, upper) with lower <= upper"
    return (
        f"inputs range from {center.min():.6g} to {center.max():.6g}, partly outside clip; "
        "pass the range that your data really has, or clip=None"
    )
