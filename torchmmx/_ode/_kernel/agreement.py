"""Checks the terms that are about to be compiled against the model, away from the traced point.

A value that left the trace unseen has become a constant, and a wrong rule gives a wrong term. Both
show at other inputs. The rounding to allow is found by stochastic arithmetic: the terms are
evaluated again with small random errors, which grow wherever the model's own would.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._model import Model, Untraceable, plain_copies, rate
from .equations import Equations
from .foreign import TorchFunction
from .terms import Term, needed_for

_POINTS = 4  # at which the model is called; more would slow the compilation of small models
_REACH = 1.0  # the natural logarithm of the largest factor by which an input is moved
_ROUNDINGS = 4  # evaluations with random errors; so many rarely all cancel
_ERROR_EXPONENT = 2 / 3  # of epsilon, for those errors: well above what torch's functions make
_MARGIN = 10  # times the largest effect of those errors
_LARGEST_COUNT = 2**24  # up to which a whole number is exact in every dtype, and gets no error

# The primitives that torch has under another name, or not at all.
_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "gated": lambda a, b: torch.where(a == 0, 0, a * b),
    "less": torch.lt,
    "at most": torch.le,
    "equal": torch.eq,
    "where": lambda condition, a, b: torch.where(condition == 0, b, a),
    "rint": torch.round,
    "pow": lambda base, exponent, logarithm: base**exponent,
}


def evaluate(
    results: Sequence[Term],
    inputs: dict[Term, Tensor],
    rounded: Callable[[Tensor], Tensor] = lambda value: value,
) -> Tensor:
    """The results as (results, points), from a float64 vector on the CPU for each input.

    Every term's value passes through `rounded`.
    """
    like = next(iter(inputs.values()))
    values: dict[Term, Tensor] = {}
    for term in needed_for(results):
        args = [values[arg] for arg in term.args]
        if term.primitive == "input":
            value = inputs[term]
        elif term.constant is not None:
            value = torch.full_like(like, term.constant)
        elif isinstance(term.detail, TorchFunction):
            value = torch.from_numpy(term.detail(torch.stack(args).numpy()))
        else:
            name = str(term.detail or term.primitive)
            value = (_FUNCTIONS.get(name) or getattr(torch, name))(*args)
        values[term] = rounded(value.double())
    return torch.stack([values[result] for result in results])


def require_agreement(
    equations: Equations, model: Model, examples: Sequence[Tensor], precision: torch.finfo
) -> None:
    """Raise Untraceable unless the rates are the model's, wherever those are finite.

    `examples` are y, θ and the drive for a batch of one, and `precision` is the model's.
    """
    generator = torch.Generator().manual_seed(0)
    with plain_copies(examples) as copies:
        points = [_moved(x, generator) for x in copies]
        expected = _rates(model, points).cpu().double()
        inputs = dict(zip(equations.inputs, torch.cat(points).cpu().double(), strict=True))
        actual = evaluate(equations.rate, inputs)
        error, size = (actual - expected).abs(), precision.eps**_ERROR_EXPONENT
        allowed = size * expected.abs() + precision.tiny
        if not (error <= allowed).all():
            rounded = partial(_rounded, size=size, generator=generator)
            repeated = {term: value.repeat(_ROUNDINGS) for term, value in inputs.items()}
            values = evaluate(equations.rate, repeated, rounded).unflatten(1, (-1, _POINTS))
            effects = (values - actual[:, None]).abs().nan_to_num(nan=torch.inf)
            allowed += _MARGIN * effects.amax(1)
    agrees = actual.isfinite() & (error <= allowed)
    if len(wrong := (expected.isfinite() & ~agrees).nonzero()):
        state, point = wrong[0]
        raise Untraceable(
            f"at other inputs its trace gives {actual[state, point]:.9g} for the rate of state "
            f"{state}, where the model gives {expected[state, point]:.9g}"
        )


def _uniform(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    return 2 * torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu") - 1


def _moved(example: Tensor, generator: torch.Generator) -> Tensor:
    """(components, points), each with the example's sign and about its size, or about 1."""
    factors = (_REACH * _uniform((len(example), _POINTS), generator)).exp().to(example)
    return factors * torch.where(example.isfinite() & (example != 0), example, 1)


def _rounded(value: Tensor, size: float, generator: torch.Generator) -> Tensor:
    is_count = (value.frac() == 0) & (value.abs() <= _LARGEST_COUNT)
    return torch.where(is_count, value, value * (1 + size * _uniform(value.shape, generator)))


def _rates(model: Model, points: Sequence[Tensor]) -> Tensor:
    """(n, points), from batches of one, which is how the model was traced.

    A point that lies beyond the end of a table gives NaN, unless they all do.
    """
    rates = torch.full_like(points[0], torch.nan)
    beyond = 0
    for k in range(_POINTS):
        try:
            rates[:, [k]] = rate(model, *(x[:, [k]] for x in points))
        except Exception as error:  # Nothing else that can be traced depends on its inputs' values.
            beyond += 1
            if not isinstance(error, IndexError) or beyond == _POINTS:
                raise Untraceable(f"at other inputs it raises {error!r}") from error
    return rates
