"""What f must satisfy at the start point, where a fault can still be named plainly."""

from torch import Tensor

from .cases import Cases
from .maximizer import Maximizer
from .search import SIGNIFICANT

_BATCH_EFFECT = 1e-2  # relative; an adaptive integrator shares its step size across a batch
_SHOWN_ENTRIES = 8


def check_start(maximizer: Maximizer, x: Tensor, cases: Cases) -> None:
    """Refuse an f that is undefined, random, or lets the members of its batch affect each other."""
    function, name = maximizer.function, maximizer.function.name
    if maximizer.undefined is not None or not len(cases):
        where = "every y" if maximizer.undefined is None else describe_undefined(maximizer)
        raise ValueError(
            f"{name} is not finite (NaN or infinite) at the start point, for {where}. Choose a "
            f"start at which {name} is defined on the whole set, or shrink the set."
        )
    if maximizer.costly:
        return
    some = slice(max(1, len(cases) // 2))
    u, before = cases.u[some], cases.value[some]
    again = function.values(x, u)
    size = float(cases.value.abs().max())
    rounding = SIGNIFICANT * maximizer.noise(size)
    change = float((again - before).abs().max())
    if change <= rounding:
        return
    if not float((function.values(x, u) - again).abs().max()) <= rounding:
        raise ValueError(
            f"{name} is random: two calls with the same arguments gave different values. If the "
            "model has dropout, call model.eval() first; draw any other noise once, outside "
            f"{name}, and do not shuffle or augment data inside it."
        )
    if not change <= _BATCH_EFFECT * size:
        raise ValueError(
            f"the value of {name} for one y depends on the other members of its batch. It may sum "
            "or average over the batch, or hold a BatchNorm in training mode. Reduce over the "
            "last dimension only, and call model.eval() on such a model."
        )


def describe_undefined(maximizer: Maximizer) -> str:
    assert maximizer.undefined is not None
    y = maximizer.chart.embed(maximizer.undefined).flatten()
    shown = ", ".join(f"{entry:.6g}" for entry in y[:_SHOWN_ENTRIES].tolist())
    return f"y = ({shown}{', ...' if len(y) > _SHOWN_ENTRIES else ''})"
