"""Pointing users to their own code: notes on errors from their functions, and warnings.

The text of an error from torch seldom points to the slip behind it, but a known slip is recognised
by a part of that text. The remedy depends on what the function is given, so there is one table for
f and the constraints, and one for the functions of an experiment.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

_Remedies = dict[tuple[str, ...], str]
"""From the signs of a slip, which are parts of a message in lower case, to its remedy."""

_SLIPS = (RuntimeError, TypeError, ValueError, IndexError)  # what torch raises for them
_NOT_THE_CALLER = ("torchmmx", "torch", "contextlib")  # the last two wrap our functions in theirs

# Each of these continues a sentence that begins with the function's name.
_FOR_PROBLEMS: _Remedies = {
    ("numpy", "python scalar", "to scalar"): (
        "seems to hand a tensor to NumPy, to `math` or to float(). Autograd cannot follow those: "
        "use torch operations, such as torch.exp for np.exp or math.exp."
    ),
    ("dtype", "scalar type", "should be the same", "got double", "got float"): (
        "seems to mix dtypes. x and y have the dtype of x0: convert models, data and constants to "
        "the same, with .double() or .float()."
    ),
    ("value per channel",): (
        "seems to pass y through a BatchNorm in training mode, which lets the members "
        "of a batch affect each other. Call model.eval() first."
    ),
}
_ONE_Y = (
    "seems to be written for one y, but gets a batch of shape (B, m) and must return shape (B,). "
    "Index components as y[:, j], reduce over the last dimension only, and use torch.where for "
    "`if`; or wrap the function in torch.vmap(..., in_dims=(None, 0))."
)

COMPONENTS_LAST = (
    "Each argument holds a batch of points, with components last: write y[..., 0] for y[0], "
    "a, b = y.unbind(-1) for a, b = y, and join the results with torch.stack([...], dim=-1)."
)
# Only the first match counts, so the most specific signs come first.
_FOR_EXPERIMENTS: _Remedies = {
    ("boolean value of tensor",): (
        "Each argument holds a batch of points, so Python cannot branch on it: write "
        "torch.where(t < 3, a, b) for `if`, torch.clamp(a, min=0) or torch.maximum for `max`, "
        "and & and | for `and` and `or`."
    ),
    ("converted to python scalars", "cannot be converted to scalar"): (
        "Each argument is a tensor that holds a batch of points: write torch.exp(t) for "
        "math.exp(t), torch.stack([...], dim=-1) for torch.tensor([...]), and leave out float()."
    ),
    ("numpy",): "NumPy cannot be differentiated: use torch's functions, as torch.exp for np.exp.",
    ("dtype", "scalar type"): (
        "The arguments are float64: convert constants with .double(), or with .to(y)."
    ),
    ("values to unpack", "out of bounds", "size", "shape"): COMPONENTS_LAST,
}


def explain(error: Exception, name: str, on_one_y: Callable[[], object] | None = None) -> None:
    """Add the remedies to an error from f or a constraint, if it is a known slip.

    `on_one_y` calls the function again without a batch, to see whether it was written for that.
    """
    if not isinstance(error, _SLIPS):
        return
    remedies = _matching(_FOR_PROBLEMS, error)
    if on_one_y is not None and _gives_a_number(on_one_y):
        remedies.append(_ONE_Y)
    for remedy in remedies:
        error.add_note(f"{name} {remedy}")


@contextmanager
def with_remedy() -> Iterator[None]:
    """Add the remedy to an error from an experiment's function, if it is a known slip."""
    try:
        yield
    except _SLIPS as error:
        if remedies := _matching(_FOR_EXPERIMENTS, error):
            error.add_note(remedies[0])
        raise


def warn_caller(message: str) -> None:
    """Warn at the line of the user's code that called us.

    No fixed `stacklevel` would do. A scheduler, for one, adds a frame around an optimizer's step.
    """
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _matching(remedies: _Remedies, error: Exception) -> list[str]:
    message = str(error).lower()
    return [remedy for signs, remedy in remedies.items() if any(sign in message for sign in signs)]


def _gives_a_number(call: Callable[[], object]) -> bool:
    try:
        result = call()
    except Exception:
        return False
    return isinstance(result, float) or (isinstance(result, Tensor) and result.numel() == 1)
