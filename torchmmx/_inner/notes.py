"""Notes for errors from a user's function, whose own text seldom points to the slip."""

from collections.abc import Callable

from torch import Tensor

_OUTSIDE_TORCH = (
    "seems to hand a tensor to NumPy, to `math` or to float(). Autograd cannot follow those: use "
    "torch operations, such as torch.exp for np.exp or math.exp."
)
_MIXED_DTYPES = (
    "seems to mix dtypes. x and y have the dtype of x0: convert models, data and constants to the "
    "same, with .double() or .float()."
)
_ONE_Y = (
    "seems to be written for one y, but gets a batch of shape (B, m) and must return shape (B,). "
    "Index components as y[:, j], reduce over the last dimension only, and use torch.where for "
    "`if`; or wrap the function in torch.vmap(..., in_dims=(None, 0))."
)
_REMEDIES = {
    _OUTSIDE_TORCH: ("numpy", "python scalar", "to scalar"),
    _MIXED_DTYPES: ("dtype", "scalar type", "should be the same", "got double", "got float"),
}


def explain(error: Exception, name: str, on_one_y: Callable[[], object] | None = None) -> None:
    """Add the remedy to `error`, if it is a known slip. `on_one_y` calls again without a batch."""
    if not isinstance(error, RuntimeError | TypeError | ValueError | IndexError):
        return
    text = str(error).lower()
    remedies = [remedy for remedy, signs in _REMEDIES.items() if any(s in text for s in signs)]
    if on_one_y is not None and _gives_a_number(on_one_y):
        remedies.append(_ONE_Y)
    for remedy in remedies:
        error.add_note(f"{name} {remedy}")


def refuse_complex(values: Tensor, name: str) -> None:
    if values.is_complex():
        raise TypeError(
            f"{name} returned complex numbers, which have no order. Return a real quantity, such "
            "as .abs() or .real."
        )


def _gives_a_number(call: Callable[[], object]) -> bool:
    try:
        result = call()
    except Exception:
        return False
    return isinstance(result, float) or (isinstance(result, Tensor) and result.numel() == 1)
