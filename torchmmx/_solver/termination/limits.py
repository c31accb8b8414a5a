"""Up to which size each check of optimality runs. Every such limit is in this file.

A limit depends on the size of the problem and on the cost of f, never on how a Jacobian is stored.
Where a limit leaves something unchecked, the message of the result names it.

| Check                      | Whole up to                             | Beyond                    |
| -------------------------- | --------------------------------------- | ------------------------- |
| Newton decrement           | `affords_whole_metric`                  | Left to Lanczos's method  |
| Precision of the dtype     | `affords_metric`                        | Not checked               |
| Saddles and flat valleys   | `lanczos_steps` products                | Cut short, or skipped     |
| Kink test                  | `kink_samples`                          | Fewer kinks can pass      |
| Zigzag across a constraint | `affords_zigzag_test`                   | The run gets stuck first  |
| Gradients against values   | `checked_cases` of each function        | The highest ones          |

The kink test runs for every f. The others need gradients at further points, which an `Allowance`
without `spare_gradients` cannot pay for.
"""

from torchmmx._inner import Function

from ..iterate import Iterate
from ..step import DENSE_UP_TO

_METRIC_VARIABLES = DENSE_UP_TO  # its factorisation then costs a few iterations
_METRIC_WORK = 1e10  # rows times n², the cost of that factorisation
_METRIC_ENTRIES = 2**25  # rows times n: 256 MiB

_PRODUCTS = 100  # products with the Hessian, two gradients each, are always affordable
_FEW_PRODUCTS = 20  # the same for an f whose cases each take a backward pass, or for a very long x
_LANCZOS_ENTRIES = 2**22  # in its basis; with more, orthogonalising costs more than the gradients
_LANCZOS_VARIABLES = 2**20  # beyond this, even the few vectors take several hundred MiB

_KINK_SAMPLES = 1000  # each costs a gradient and a quadratic program
_SPARE_VARIABLES = 5  # are added to n, as even a kink in one variable takes several samples
_FEW_KINK_SAMPLES = 60  # with more variables than samples, only a kink of few pieces can pass
_LEAST_WIDE_SAMPLES = 20  # each is one call of a costly f, and the centre may have to move
_KINK_WIDTH = 8  # points x in such a call, which then costs about as much as two narrow ones

_CHECKED_CASES = 3  # of each working set, if vmap lets them share a backward pass


def affords_metric(current: Iterate) -> bool:
    """Whether a `LocalMetric` may be built. Only a linear problem needs no Hessian for it."""
    rows, n = len(current.state.point.levels), len(current.state.point.x)
    fits = n <= _METRIC_VARIABLES and rows * n <= _METRIC_ENTRIES and rows * n * n <= _METRIC_WORK
    return fits and current.problem.allowance.spare_gradients


def affords_hessian(current: Iterate) -> bool:
    """Whether n products are affordable, or else cost about as much as the run has so far."""
    return len(current.state.point.x) <= max(_products(current), current.iteration)


def affords_whole_metric(current: Iterate) -> bool:
    return affords_metric(current) and affords_hessian(current)


def beyond_metric(current: Iterate) -> str:
    rows, n = len(current.state.point.levels), len(current.state.point.x)
    return f"Skipped: the checks of conditioning, with {n:,} variables and {rows:,} rows."


def lanczos_steps(current: Iterate) -> int:
    n = len(current.state.point.x)
    if n > _LANCZOS_VARIABLES or not current.problem.allowance.spare_gradients:
        return 0
    return min(_products(current), max(_FEW_PRODUCTS, _LANCZOS_ENTRIES // n))


def beyond_lanczos(current: Iterate) -> str:
    """What goes unchecked where Lanczos's method has not finished within `lanczos_steps`."""
    if not current.problem.allowance.spare_gradients:
        return "Skipped: the checks for saddles, flat valleys and wrong gradients, as f is costly."
    steps, n = lanczos_steps(current), len(current.state.point.x)
    beyond = f" beyond {steps} steps" if steps else ""
    return f"Skipped: the search for saddles and flat valleys{beyond}, among {n:,} variables."


def kink_samples(current: Iterate) -> int:
    n = len(current.state.point.x)
    if n > _KINK_SAMPLES:
        return _FEW_KINK_SAMPLES
    points = min(current.problem.allowance.kink_samples * (n + _SPARE_VARIABLES), _KINK_SAMPLES)
    return max(points // kink_width(current), min(points, _LEAST_WIDE_SAMPLES))


def kink_width(current: Iterate) -> int:
    """The points x of one sample. Only an f that takes an x for each case can have several."""
    return _KINK_WIDTH if current.problem.allowance.rows_share_a_pass else 1


def few_kink_samples(current: Iterate) -> str:
    """Why a kink test may have failed at an optimum; empty if it had a sample for each variable."""
    samples, n = kink_samples(current) * kink_width(current), len(current.state.point.x)
    if samples > n:
        return ""
    return f"The kink test takes only {samples} samples among {n:,} variables, so x may be optimal."


def affords_zigzag_test(current: Iterate) -> bool:
    """Whether a run that is not stuck may try a kink test, which must then have all its samples."""
    allowance, n = current.problem.allowance, len(current.state.point.x)
    return allowance.spare_gradients and allowance.kink_samples * n <= _KINK_SAMPLES


def checked_cases(function: Function) -> int:
    return 1 if function.rows.batched is False else _CHECKED_CASES


def _products(current: Iterate) -> int:
    one_pass_each = current.problem.objective.function.rows.batched is False
    return _FEW_PRODUCTS if one_pass_each else _PRODUCTS
