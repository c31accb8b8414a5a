"""What the Hessian of the Lagrangian shows at any size: saddles, and long flat valleys.

A gradient that is nearly zero leaves both open. Both lie at the low end of the spectrum of the
reduced Hessian, which is the Hessian on the directions that keep the active rows and bounds as
they are, and that stay on any kink of f. Lanczos's method finds that end from a few products, each
a difference of two gradients.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchmmx._numerics import TINY, seeded_generator

from ..iterate import Iterate
from ..problem import Point, select_rows, stacked
from ..step import TO_BOUNDARY, Restoration, least_norm_solver
from .limits import affords_whole_metric, beyond_lanczos, lanczos_steps
from .metric import DIFFERENCE, hessian_times

_STAGES = 3  # of Lanczos's method; each sees some five decades of curvature more
_RESOLVED = 1 / 3  # a power of eps: below this share of the largest, a curvature may be its error
_EXHAUSTED = 1 / 2  # a power of eps: the share of a vector that is left once it adds nothing new
_ROUNDING_ULPS = 1e3  # a smaller share is the rounding of the orthogonalisation itself
_STEPS_PER_STAGE = 12  # from the gradient, in which the steep directions show first

_AGREEMENT = 1e-2  # of the products from two steps, relative, at which the longer one is taken
_MOST_DISAGREEMENT = 0.5  # with more at every step, as at a kink, the first one is kept
_SHORTEST_DIFFERENCE = 1e-4  # of the usual step

_FIRST_LENGTH = 1e-2  # of a descent, in scaled x, unless the curvature asks for less
_LAST_LENGTH = 1e6  # times the distance of x from its origin; each is ten times the one before
_SUFFICIENT = 0.05  # of the fall that is promised, for a longer step to be tried
_CORRECTIONS = 8  # of one step, back onto curved constraints and ridges of Φ
_LOW_DAMPING = 1e-3  # of the restoration after those, since x was feasible one step ago


@dataclass(frozen=True)
class _Spectrum:
    """Ritz pairs: the eigenvalues and eigenvectors of the reduced Hessian on a Krylov space."""

    curvatures: Tensor  # (k,)
    directions: Tensor  # (k, n), orthonormal
    complete: bool  # whether further steps would have shown nothing new


class _ReducedHessian:
    """P ∇²L P, where P projects onto the directions that the active rows and bounds leave free."""

    def __init__(self, current: Iterate) -> None:
        self.current = current
        self.point = point = current.state.point.weighted(current.direction.weights)
        self.eps = current.problem.eps
        self._free = ~current.active_bounds().any(0)

        of_f, *for_all = self._cases = [cases[cases.weight != 0] for cases in point.cases]
        self._weights = torch.cat([of_f.weight, point.multipliers, *(c.weight for c in for_all)])
        self._active = point.weights != 0
        self._active[point.equalities] = True
        rows = select_rows(point.jacobian, self._active)
        ties, constraints = rows.split([len(of_f), len(rows) - len(of_f)])
        # The cases of f need only stay level with each other.
        ties = ties.to_dense()
        self._normals = stacked([ties[1:] - ties[:1], constraints])
        self._least_norm = least_norm_solver(self._normals, self._free)
        self._kinks = point.x[None][:0]  # orthonormal rows: the directions that cross a kink of f
        self._length: float | None = None  # of the differences
        self.gradient = self.project(current.lagrangian_gradient())

    def project(self, vector: Tensor) -> Tensor:
        vector = vector * self._free
        for _ in range(2):  # the second pass removes the error of the normal equations
            vector = vector - self._least_norm(self._normals @ vector)
        return _without(vector, self._kinks)

    def exclude_kinks(self, most: int) -> bool:
        """Take the directions that cross a kink out of the free ones. False if over `most` do.

        The change of gradient across a kink does not shrink with the step, and points across it.
        """
        length = self._first_difference()
        gradient_size = min(1.0, max(self.current.unit, self.current.errors.gradient_size))
        noise = self.eps**_EXHAUSTED * gradient_size
        generator = seeded_generator()
        for _ in range(most):
            vector = self.project(_gaussian(self.point.x, generator))
            if not vector.norm() > self.eps**_EXHAUSTED:
                return True
            vector /= vector.norm()
            long, short = (
                h * self.project(self._difference(vector, h)) for h in (10 * length, length)
            )
            if (long - 10 * short).norm() <= _AGREEMENT * long.norm():
                self._length = length  # f is smooth, and this step suits it
                return True
            jump = self.project(short - (long - short) / 9)  # at a step of zero
            ignores_step = (long - short).norm() < _MOST_DISAGREEMENT * long.norm()
            if not (ignores_step and jump.norm() > noise):
                return True
            self._kinks = torch.cat([self._kinks, (jump / jump.norm())[None]])
            self.gradient = self.project(self.gradient)
        return False

    def spectrum(self, start: Tensor, steps: int, per_stage: int, tolerance: float) -> _Spectrum:
        """At most `steps` products in all. See `_lanczos` for `tolerance`.

        The errors of steep directions drown the curvature of flat ones. So each stage keeps the
        Ritz pairs that it has resolved, and the next starts again at right angles to those.
        """
        curvatures, directions, complete = start[:0], start[None][:0], True
        for stage in range(1, _STAGES + 1):
            found = self._lanczos(start, directions, min(steps, per_stage), tolerance)
            steps -= len(found.curvatures)
            complete &= found.complete
            if not len(found.curvatures):
                break
            sizes = found.curvatures.abs()
            is_last = stage == _STAGES or not steps
            kept = sizes >= (0.0 if is_last else self.eps**_RESOLVED * sizes.max())
            curvatures = torch.cat([curvatures, found.curvatures[kept]])
            directions = torch.cat([directions, found.directions[kept]])
            if kept.all():
                break
        return _Spectrum(curvatures, directions, complete)

    def descend(self, direction: Tensor, curvature: float, ceiling: float) -> Point | None:
        """A feasible point below `ceiling`, by ever longer steps while Φ falls as promised.

        `curvature` is that along `direction` where it is negative, and otherwise zero.
        """
        current = self.current
        direction = direction / direction.norm()
        slope = min(0.0, float(self.gradient @ direction))
        length = _FIRST_LENGTH
        if curvature:  # a narrow dip may be over long before that
            length = min(length, 2 * math.sqrt(2 * (ceiling - self.point.value) / curvature))
        lower: list[Point] = []
        while length <= _LAST_LENGTH * (1 + self.point.extent):
            moved = self._corrected_step(length * direction)
            if moved is None:
                break
            promised = slope * length + curvature * length**2 / 2
            expected = self.point.value + _SUFFICIENT * promised + current.resolution
            if moved.value < (lower[-1].value if lower else ceiling):
                lower.append(moved)
            elif lower or moved.value > expected:
                break
            length *= 10
        for moved in reversed(lower):
            # A long step may only seem to gain, because it left the known cases behind.
            searched = current.problem.search(moved, current.resolution)
            if searched.value < ceiling and self._is_feasible(searched):
                return current.problem.differentiate(searched)
        return None

    def _lanczos(self, start: Tensor, known: Tensor, steps: int, tolerance: float) -> _Spectrum:
        """Lanczos's method with full orthogonalisation, at right angles to the rows `known`.

        It is complete once a new vector shrinks to the share `tolerance`, or once the conjugate
        gradient method would have cut its residual to that share. A flat or a negative direction
        in `start` would keep that residual from falling.
        """
        basis = torch.cat([known, start.new_empty(steps, len(start))])
        diagonal: list[float] = []
        norms: list[float] = []  # of `start`, and then the off-diagonal
        rounding = _ROUNDING_ULPS * torch.finfo(start.dtype).eps
        vector, pivot, residual = start, 1.0, 1.0
        while True:
            count = len(known) + len(diagonal)
            before = vector.norm()
            vector = _without(self.project(_without(vector, basis[:count])), basis[:count])
            before, norm = torch.stack([before, vector.norm()]).tolist()
            if diagonal:
                pivot = diagonal[-1] - (norms[-1] ** 2 / pivot if len(norms) > 1 else 0.0)
                residual = residual * norm / pivot if pivot > 0 else math.inf
                pivot = pivot or math.inf
            complete = not norm > max(tolerance, rounding) * before or residual < tolerance
            if complete or len(diagonal) == steps:
                break
            basis[count] = vector / norm
            vector = self._times(basis[count])
            diagonal.append(float(vector @ basis[count]))
            norms.append(norm)
        if not diagonal:
            return _Spectrum(start[:0], known[:0], complete)
        tridiagonal = start.new_tensor(diagonal).diag() + start.new_tensor(norms[1:]).diag(-1)
        curvatures, vectors = torch.linalg.eigh(tridiagonal)
        return _Spectrum(curvatures, vectors.T @ basis[len(known) : count], complete)

    def _times(self, vector: Tensor) -> Tensor:
        """∇²L times a unit vector. The first product also chooses the step of the differences.

        A step must be long beside the rounding of x, and short beside the features of f, and the
        scale of x need not tell either. So steps are cut tenfold until two give the same product.
        """
        if self._length is not None:
            return self._difference(vector, self._length)
        length = self._length = self._first_difference()
        best = product = self.project(self._difference(vector, length))
        least_error = _MOST_DISAGREEMENT
        while least_error > _AGREEMENT and length > _SHORTEST_DIFFERENCE * self.eps**DIFFERENCE:
            shorter = self.project(self._difference(vector, length / 10))
            error = float((shorter - product).norm() / product.norm().clamp_min(TINY))
            if error < least_error:
                least_error, best, self._length = error, product, length
            length, product = length / 10, shorter
        return best

    def _first_difference(self) -> float:
        return float(self.eps**DIFFERENCE * max(1.0, self.point.extent))

    def _difference(self, vector: Tensor, length: float) -> Tensor:
        problem, barrier, x = self.current.problem, self.current.barrier, self.point.x
        product = hessian_times(problem, barrier, x, self._cases, self._weights, vector, length)
        return product.nan_to_num(0, 0, 0)

    def _corrected_step(self, step: Tensor) -> Point | None:
        """The point after `step`, with chord corrections that keep the active rows as they are."""
        current, point = self.current, self.point
        ties = len(self._cases[0])
        for _ in range(_CORRECTIONS):
            x = point.x + current.barrier.clip(point.x, step, TO_BOUNDARY)
            trial = current.problem.trial(point, x, current.resolution)
            if trial is None:
                return None
            values = trial.carried[self._active]
            drift = torch.cat([values[1:ties] - values[0], values[ties:]])
            if not float(drift.norm()) > current.settings.tol:
                break
            step = step - self._least_norm(drift)
        return self._made_feasible(trial.point) if trial else None

    def _made_feasible(self, point: Point) -> Point | None:
        """Restore `point`: a step may break constraints that were active but had no multiplier."""
        problem, barrier = self.current.problem, self.current.barrier
        restoration = Restoration(damping=_LOW_DAMPING)
        for _ in range(_CORRECTIONS):
            if self._is_feasible(point):
                return point
            differentiated = problem.differentiate(point)
            better = differentiated and restoration.step(problem, barrier, differentiated)
            if better is None:
                break
            point = better
        return None

    def _is_feasible(self, point: Point) -> bool:
        return point.infeasibility <= max(self.point.infeasibility, self.current.settings.tol**2)


def descent_by_curvature(current: Iterate, ceiling: float) -> Point | None:
    """A feasible point with Φ below `ceiling`, down a saddle or along a flat valley.

    Random neighbours miss both if most directions curve upward. Only values of Φ decide here, so
    an error in the Hessian cannot undo a success.
    """
    steps = lanczos_steps(current)
    if not steps:
        current.remark(beyond_lanczos(current))
        return None
    hessian, x = _ReducedHessian(current), current.state.point.x
    found_every_kink = hessian.exclude_kinks(steps)
    start = _gaussian(x, seeded_generator())
    spectrum = hessian.spectrum(start, steps, steps, torch.finfo(x.dtype).eps ** _EXHAUSTED)
    if not (found_every_kink and spectrum.complete):
        current.remark(beyond_lanczos(current))
    if not len(spectrum.curvatures):
        return None
    curvatures, directions = spectrum.curvatures, spectrum.directions

    downward = curvatures.clamp_max(0)
    if downward.any():
        # All the negative directions at once, so that one move serves several saddles.
        weights = downward / downward.norm()
        curvature = float(weights.square() @ downward)
        for sign in (1, -1):
            if lower := hessian.descend(sign * weights @ directions, curvature, ceiling):
                return lower

    slopes = directions @ hessian.gradient
    if not float(slopes.norm()) * _LAST_LENGTH > current.state.point.value - ceiling:
        return None
    # The Newton step, which is nearly all along the flattest directions.
    newton = -slopes / torch.maximum(curvatures.abs(), slopes.norm() / _LAST_LENGTH)
    return hessian.descend(newton @ directions, 0.0, ceiling)


def follow_valley(current: Iterate) -> bool:
    """Give a stuck run the measured curvature, if a Newton step with that promises a gain.

    This stands in for whitening where that costs too much. One very steep direction leaves BFGS
    with a curvature that is far too high for all the others, and so with steps that gain nothing.
    """
    state, steps = current.state, lanczos_steps(current)
    if not steps or affords_whole_metric(current):
        return False
    gained = current.gained_since_whitening()
    if state.checks.fruitless and not gained:
        return False
    hessian = _ReducedHessian(current)
    spectrum = hessian.spectrum(hessian.gradient, steps, _STEPS_PER_STAGE, tolerance=0.0)
    slopes = (spectrum.directions @ hessian.gradient).abs()
    # Where there is no curvature, a step may go as far as x is from its origin.
    curvatures = torch.maximum(spectrum.curvatures.abs(), slopes / (1 + state.point.x.norm()))
    order = curvatures.argsort()
    order = order[curvatures[order] > 0]
    if not float((slopes.square() / curvatures)[order].sum()) / 2 > current.resolution:
        return False

    # H is the least curvature in every direction, and then learns each measured one. A matrix
    # takes its scale from its first update and limited memory from its last, so the flattest
    # direction comes both first and last.
    flattest, *steeper = order.tolist()
    measured = state.curvature.restarted(float(curvatures[flattest]))
    for index in (flattest, *steeper, flattest):
        direction = spectrum.directions[index]
        measured = measured.updated(direction, curvatures[index] * direction)
    state.checks.record_whitening(state.point.value, gained)
    current.restart_curvature(measured)
    current.set_barrier(state.mu)
    return True


def _gaussian(like: Tensor, generator: Generator) -> Tensor:
    return torch.randn(len(like), generator=generator, dtype=like.dtype, device="cpu").to(like)


def _without(vector: Tensor, basis: Tensor) -> Tensor:
    """`vector` less its parts along the orthonormal rows of `basis`."""
    return vector - (basis @ vector) @ basis
