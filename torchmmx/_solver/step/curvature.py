"""The matrix H of (6): a positive definite approximation of the Hessian of the Lagrangian.

It learns from each step s and the change y that s made in the gradient of the Lagrangian, by the
BFGS formula with Powell's (1978) damping. There are four forms:

| Form                 | For                | H is                                           |
| -------------------- | ------------------ | ---------------------------------------------- |
| `DenseCurvature`     | Few variables      | A full matrix                                  |
| `LimitedCurvature`   | Many variables     | The identity, updated with the last few steps  |
| `SubspaceCurvature`  | Networks           | A full matrix on the span of all s and y       |
| `SeparableCurvature` | Sparse constraints | A diagonal, for as long as that predicts y     |

Each is immutable: an update returns a new one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmmx._arguments import refuse_beyond_memory

Solve = Callable[[Tensor], Tensor]
"""Applies the inverse of a matrix that has been factored."""

# The choice of a form.
DENSE_UP_TO = 1000  # variables; beyond that, the factorisation dominates an iteration

# Damping.
_KEPT = 0.2  # Powell's share of the curvature along s that an update keeps at least
_MOST_GROWTH = 3  # times ‖H s‖, for y's part in the mix; else a y normal to s inflates H for ever

# The dense form. Before an update, H is scaled by the ratio of measured to expected curvature.
_FIRST_SCALING = (0.1, 1e6)  # limits on that factor while H is only a guess
_LATER_SCALING = (0.2, 1)  # BFGS soon raises a curvature that is too low, but is slow to lower one
_CONCAVE = -1e-3  # a ratio below this says nothing of the size of H

# Limited memory.
_PAIR_ENTRIES = 2**19  # pairs times n: the memory is long where n makes that cheap
_FEWEST_PAIRS = 8  # are kept however large n is
_MOST_PAIRS = 30  # and however small, since the work grows with their square
_ROUNDING = 1e-3  # by which the Cauchy-Schwarz inequality may seem to fail in a sound update
_BLOCK = 2**15  # variables at a time, which bounds the temporary memory

# The subspace.
_MOST_ENTRIES = 2**22  # of its basis: 32 MiB
_MOST_DIRECTIONS = 256  # each iteration solves a dense system of this order
_FEWEST_DIRECTIONS = 64  # with room for fewer, limited memory is used instead
_KEPT_DIRECTIONS = 0.75  # the share that stays when the subspace is full
_NEW = 1e-8  # a vector with a smaller share outside the subspace adds no direction
_RISE = 1 / 3  # H rises by this power of the ratio of measured to expected curvature
_MOST_RATIO = 4  # caps that ratio, so that one steep step cannot stiffen every direction

# The diagonal.
_FIT = 0.1  # the relative error within which it must have predicted y to be trusted
_STILL = 1e-4  # of the longest move; a variable that moves less says little of its curvature
_FLATTEST = 1e-9  # the least curvature, relative to the largest, which keeps H positive definite


class Curvature(Protocol):
    def times(self, v: Tensor) -> Tensor:
        """H v."""

    def factor(self, diagonal: Tensor) -> Solve | None:
        """A function that applies (H + diag(diagonal))⁻¹ to rows (k, n); None if that fails."""

    def updated(self, step: Tensor, change: Tensor) -> "Curvature":
        """H after a `step` s in x that changed the gradient of the Lagrangian by `change`, y."""

    def restarted(self, size: float) -> "Curvature":
        """`size` times the identity, in the same form."""


def damped(step: Tensor, change: Tensor, expected: Tensor) -> Tensor:
    """Powell's substitute for y, which keeps H positive definite. `expected` is H s.

    It is y itself if sᵀy ≥ 0.2 sᵀH s. Otherwise it is θ y + (1 - θ) H s, with the θ that meets
    this bound, or a smaller one if y is far longer than H s.
    """
    measured = step @ change
    predicted = step @ expected
    powell = (1 - _KEPT) * predicted / (predicted - measured)
    theta = torch.minimum(powell, _MOST_GROWTH * expected.norm() / change.norm())
    return torch.lerp(expected, change, theta.where(measured < _KEPT * predicted, 1))


@dataclass(frozen=True)
class DenseCurvature:
    matrix: Tensor  # H, (n, n)
    fresh: bool = True  # whether it has had no update since it was a multiple of the identity

    def times(self, v: Tensor) -> Tensor:
        return self.matrix @ v

    def factor(self, diagonal: Tensor) -> Solve | None:
        lower, failed = torch.linalg.cholesky_ex(self.matrix + diagonal.diag())
        if failed:
            return None
        return lambda rows: torch.cholesky_solve(rows.T, lower).T

    @torch.inference_mode()
    def updated(self, step: Tensor, change: Tensor) -> "DenseCurvature":
        """Scale H, damp y, and add y yᵀ / sᵀy - H s sᵀH / sᵀH s. `self` if that is not finite."""
        expected = self.times(step)
        ratio = (step @ change) / (step @ expected)
        least, most = _FIRST_SCALING if self.fresh else _LATER_SCALING
        scaling = torch.where(ratio > _CONCAVE, ratio.clamp(least, most), 1)
        expected = scaling * expected
        change = damped(step, change, expected)
        matrix = scaling * self.matrix
        matrix.addr_(change, change / (step @ change))
        matrix.addr_(expected, expected / (step @ expected), alpha=-1)
        return DenseCurvature(matrix, fresh=False) if matrix.sum().isfinite() else self

    def restarted(self, size: float) -> "DenseCurvature":
        return DenseCurvature(torch.zeros_like(self.matrix).fill_diagonal_(size))


@dataclass(frozen=True)
class Woodbury:
    """The `Solve` that applies D + D Wᵀ C⁻¹ W D to rows (k, n), for a diagonal D.

    By Woodbury's identity this is the inverse of D⁻¹ - Wᵀ N⁻¹ W, where C = N - W D Wᵀ. Its parts
    are open to `SparseGram`, which needs them to keep a sparse Jacobian sparse.
    """

    diagonal: Tensor  # of D, (n,)
    pairs: Tensor  # W, (r, n)
    core: Tensor  # C, (r, r)
    factors: tuple[Tensor, Tensor] | None  # C's LU decomposition; None stands for D alone

    @staticmethod
    def of_diagonal(diagonal: Tensor) -> "Woodbury":
        """Multiplies by `diagonal`, which is thus that of the inverse."""
        return Woodbury(diagonal, diagonal[None][:0], diagonal.new_zeros(0, 0), None)

    def __call__(self, rows: Tensor) -> Tensor:
        scaled = rows * self.diagonal
        if self.factors is None:
            return scaled
        coefficients = torch.linalg.lu_solve(*self.factors, self.pairs @ scaled.T)
        return scaled.addcmul_(coefficients.T @ self.pairs, self.diagonal)


@dataclass(frozen=True)
class LimitedCurvature:
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994): H = σ I - Wᵀ N⁻¹ W.

    W stacks the last k steps S and their changes Y, both (k, n). With L the strictly lower
    triangle of S Yᵀ, and E its diagonal,

        N = [[S Sᵀ / σ, L / σ], [Lᵀ / σ, -E]].

    The rows of S and Y are interleaved in W, and so are the blocks of N.
    """

    pairs: Tensor  # W, (2k, n): each step followed by its change, oldest first
    middle: Tensor  # N, (2k, 2k)
    size: float  # σ
    capacity: int  # the largest k

    def times(self, v: Tensor) -> Tensor:
        coefficients = torch.linalg.solve_ex(self.middle, self.pairs @ v).result
        return self.size * v - coefficients @ self.pairs

    def factor(self, diagonal: Tensor) -> Solve | None:
        inverse = 1 / (self.size + diagonal)
        blocks = zip(self.pairs.split(_BLOCK, 1), inverse.split(_BLOCK), strict=True)
        core = self.middle - sum((block * weight) @ block.T for block, weight in blocks)
        lu, pivots, failed = torch.linalg.lu_factor_ex(core)
        return None if failed else Woodbury(inverse, self.pairs, core, (lu, pivots))

    def updated(self, step: Tensor, change: Tensor) -> "LimitedCurvature":
        # BFGS ignores a common factor of s and y, and unit steps keep N well scaled.
        length = step.norm()
        step, change = step / length, change / length
        change = damped(step, change, self.times(step))
        # σ = ‖y‖ / ‖s‖ is the geometric mean of Barzilai and Borwein's two values.
        along_step, size = torch.stack([step @ change, change.norm()]).tolist()
        if not 0 < along_step <= size * (1 + _ROUNDING) < torch.inf:
            return self
        dropped = max(0, len(self.pairs) + 2 - 2 * self.capacity)
        pairs = torch.cat([self.pairs[dropped:], step[None], change[None]])
        return replace(self, pairs=pairs, middle=_middle_matrix(pairs, size), size=size)

    def restarted(self, size: float) -> "LimitedCurvature":
        return replace(self, pairs=self.pairs[:0].clone(), middle=self.middle[:0, :0], size=size)


def _middle_matrix(pairs: Tensor, size: float) -> Tensor:
    """The N of `LimitedCurvature`."""
    steps, changes = slice(0, None, 2), slice(1, None, 2)
    products = pairs[steps] @ pairs.T
    with_changes = products[:, changes]  # S Yᵀ
    lower = with_changes.tril(-1) / size
    middle = pairs.new_empty(len(pairs), len(pairs))
    middle[steps, steps] = products[:, steps] / size
    middle[steps, changes] = lower
    middle[changes, steps] = lower.T
    middle[changes, changes] = -with_changes.diagonal().diag()
    return middle


@dataclass(frozen=True)
class SubspaceCurvature:
    """The dense form, stored only on the span of all s and y: H = σ I + Vᵀ (B - σ I) V.

    Outside that span BFGS leaves H a multiple of the identity, so nothing is lost until the
    subspace is full. Limited memory instead takes σ from the latest step. On a network that is far
    too high for the many flat directions, and progress along them is slow.
    """

    basis: Tensor  # V, (r, n), with orthonormal rows
    matrix: Tensor  # B = V H Vᵀ, (r, r)
    size: float  # σ
    fresh: bool = True  # as in `DenseCurvature`

    @staticmethod
    def fits(n: int) -> bool:
        """Whether there is room for a useful number of directions of n variables."""
        return n * _FEWEST_DIRECTIONS <= _MOST_ENTRIES

    @staticmethod
    def identity(x: Tensor) -> "SubspaceCurvature":
        return SubspaceCurvature(x.new_zeros(0, len(x)), x.new_zeros(0, 0), 1.0)

    def times(self, v: Tensor) -> Tensor:
        return self.size * v + (self._excess() @ (self.basis @ v)) @ self.basis

    def factor(self, diagonal: Tensor) -> Solve | None:
        """Woodbury's identity, in a form that allows a singular E = B - σ I.

        With D = diag(σ + diagonal)⁻¹, the inverse is D - D Vᵀ (I + E V D Vᵀ)⁻¹ E V D.
        """
        basis = self.basis
        inverse = 1 / (self.size + diagonal)
        excess = self._excess()
        if torch.equal(inverse, inverse[:1].expand_as(inverse)):
            core = excess * inverse[0]  # without bounds, D and V D Vᵀ are multiples of I
        else:
            core = excess @ ((basis * inverse) @ basis.T)
        core.diagonal().add_(1)
        middle, failed = torch.linalg.solve_ex(core, excess)

        def solve(rows: Tensor) -> Tensor:
            scaled = rows * inverse
            return scaled.addcmul_(scaled @ basis.T @ middle @ basis, inverse, value=-1)

        return None if failed else solve

    def updated(self, step: Tensor, change: Tensor) -> "SubspaceCurvature":
        """Add s and y to the subspace, and make the dense update in its coordinates."""
        basis = _extended(_extended(self.basis, step), change)
        # New directions start at σ. So does one more coordinate, which stands for all the
        # directions outside, and from which the new σ is read after the update has scaled it.
        new_count = len(basis) - len(self.basis)
        matrix = torch.block_diag(self.matrix, basis.new_full((new_count + 1,), self.size).diag())
        step, change = pad(torch.stack([step, change]) @ basis.T, (0, 1))
        if not self.fresh:
            # Among so many variables every step enters new directions, and BFGS cannot raise
            # their curvatures one by one. So all of H may rise here, unlike in the dense form.
            ratio = (step @ change) / (step @ matrix @ step)
            matrix *= ratio.nan_to_num(1).clamp(1, _MOST_RATIO) ** _RISE
        before = DenseCurvature(matrix, self.fresh)
        after = before.updated(step, change)
        if after is before:
            return self
        size = float(after.matrix[-1, -1])
        grown = SubspaceCurvature(basis, after.matrix[:-1, :-1], size, fresh=False)
        capacity = min(_MOST_DIRECTIONS, _MOST_ENTRIES // basis.shape[1])
        return grown if len(basis) <= capacity else grown._thinned(int(_KEPT_DIRECTIONS * capacity))

    def restarted(self, size: float) -> "SubspaceCurvature":
        return SubspaceCurvature(self.basis[:0].clone(), self.matrix[:0, :0].clone(), size)

    def _excess(self) -> Tensor:
        """B - σ I."""
        excess = self.matrix.clone()
        excess.diagonal().sub_(self.size)
        return excess

    def _thinned(self, count: int) -> "SubspaceCurvature":
        """Only the `count` eigenvectors of B whose values differ from σ by the largest factors."""
        values, vectors = torch.linalg.eigh(self.matrix)
        kept = (values / self.size).log().abs().nan_to_num(0, 0).topk(count).indices
        return replace(self, basis=vectors[:, kept].T @ self.basis, matrix=values[kept].diag())


def _extended(basis: Tensor, vector: Tensor) -> Tensor:
    """The orthonormal rows `basis`, and one more if `vector` lies outside their span."""
    outside = vector
    for _ in range(2):  # one pass of Gram-Schmidt leaves rounding errors along the basis
        outside = outside - (basis @ outside) @ basis
    norm = outside.norm()
    return torch.cat([basis, (outside / norm)[None]]) if norm > _NEW * vector.norm() else basis


@dataclass(frozen=True)
class SeparableCurvature:
    """A diagonal H for as long as that predicts y, and another form otherwise.

    Problems with sparse constraints often have a cost that is a sum over single variables. Its
    Hessian, yᵢ / sᵢ, is known after one step, where BFGS would need about one for each variable.
    """

    general: Curvature  # always updated, and in force while the diagonal is not trusted
    diagonal: Tensor  # (n,)
    trusted: bool = False  # whether the diagonal predicted the latest y

    def times(self, v: Tensor) -> Tensor:
        return self.diagonal * v if self.trusted else self.general.times(v)

    def factor(self, diagonal: Tensor) -> Solve | None:
        if not self.trusted:
            return self.general.factor(diagonal)
        return Woodbury.of_diagonal(1 / (self.diagonal + diagonal))

    def updated(self, step: Tensor, change: Tensor) -> "SeparableCurvature":
        error = change - self.diagonal * step
        # Each entry becomes yᵢ / sᵢ, but stays as it is where sᵢ is next to nothing.
        regulariser = (_STILL * step.abs().max()).square()
        diagonal = self.diagonal + error * step / (step.square() + regulariser)
        diagonal = diagonal.clamp_min(_FLATTEST * diagonal.max())
        usable = diagonal.sum().isfinite() & (diagonal.max() > 0)
        trusted = bool(usable & (error.norm() < _FIT * change.norm()))
        general = self.general.updated(step, change)
        return SeparableCurvature(general, diagonal.where(usable, self.diagonal), trusted)

    def restarted(self, size: float) -> "SeparableCurvature":
        general = self.general.restarted(size)
        return SeparableCurvature(general, torch.full_like(self.diagonal, size))


def identity(x: Tensor, dense: bool) -> Curvature:
    """H = I for vectors like x: in the dense form, or else with limited memory."""
    if dense:
        return DenseCurvature(torch.ones_like(x).diag())
    affordable = _PAIR_ENTRIES // max(1, len(x))
    capacity = max(_FEWEST_PAIRS, min(_MOST_PAIRS, affordable))
    return LimitedCurvature(x.new_zeros(0, len(x)), x.new_zeros(0, 0), 1.0, capacity)


def is_dense(kind: str, n: int, device: torch.device) -> bool:
    """Whether the argument `hessian` asks for the dense form. Refuses one that cannot fit."""
    if kind not in ("auto", "dense", "lbfgs"):
        raise ValueError(f"hessian must be 'auto', 'dense' or 'lbfgs', not {kind!r}.")
    if kind == "dense":
        remedy = "Use hessian='lbfgs' or 'auto'."
        refuse_beyond_memory(n * n, f"a dense Hessian of {n} variables", device, remedy)
    return kind == "dense" or (kind == "auto" and n <= DENSE_UP_TO)
