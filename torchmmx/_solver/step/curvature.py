"""The matrix H of (6): Powell's damped BFGS, dense or with limited memory.

A diagonal H, for as long as the steps show that each variable has a curvature of its own.

The dense H, kept only on the subspace that the steps and their changes of gradient span.

Elsewhere BFGS leaves H a multiple of the identity, so nothing is lost until the subspace is full.
Limited-memory BFGS instead takes that multiple from the latest step. On a network this is far too
high for the many flat directions, and progress along them is slow.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

Solve = Callable[[Tensor], Tensor]
DENSE_UP_TO = 1000  # variables; beyond that, the factorisation dominates an iteration
_KEPT, _LOST = 0.2, 0.8  # Powell's shares of the curvature along a step that an update keeps, loses
_MOST_GROWTH = 3  # of a damped change; else one at right angles to the step inflates H without end
_FIRST_SCALING, _LATER_SCALING = (0.1, 1e6), (0.2, 1)  # limits on the factor that H is scaled by
_CONCAVE = -1e-3  # a measured / expected curvature below this says nothing of the size of H
_ROUNDING = 1e-3  # by which the Cauchy-Schwarz inequality may seem to fail in a sound update
_BLOCK = 2**15  # variables at a time, which bounds the temporary memory
_FEWEST_PAIRS, _MOST_PAIRS, _PAIR_ENTRIES = 8, 30, 2**19  # a long memory where n makes it cheap
_BYTES_PER_ENTRY = 4 * 8  # an iteration holds four float64 matrices at once
_GIB = 2**30
_ASSUMED_MEMORY = 16 * _GIB  # where the system does not tell

_FIT = 0.1  # the relative error within which the diagonal must have foretold a change of gradient
_STILL = 1e-4  # of the longest move; a variable that moves less says little of its curvature
_FLATTEST = 1e-9  # of the largest curvature: stands in for none

_MOST_DIRECTIONS, _FEWEST_DIRECTIONS, _MOST_ENTRIES = 256, 64, 2**22  # the basis fills 32 MiB
_KEPT_DIRECTIONS = 0.75  # of the directions, when the subspace is full
_NEW = 1e-8  # a vector with a smaller share outside the subspace adds no direction
# Among so many variables every step enters new directions, and BFGS cannot raise them one by one.
# So all of H rises by this power of the ratio of measured to expected curvature.
_RISE, _MOST_RATIO = 1 / 3, 4


class Curvature(Protocol):
    def times(self, v: Tensor) -> Tensor:
        """H v."""

    def factor(self, diagonal: Tensor) -> Solve | None:
        """A function that applies (H + diag(diagonal))⁻¹ to rows (k, n); None if that fails."""

    def updated(self, step: Tensor, change: Tensor) -> "Curvature":
        """H after a `step` in x that changed the gradient of the Lagrangian by `change`."""

    def restarted(self, size: float) -> "Curvature":
        """`size` times the identity."""


def damped(step: Tensor, change: Tensor, expected: Tensor) -> Tensor:
    """Powell's mix of the `change` seen and that `expected` from H; H stays positive definite."""
    seen, predicted = step @ change, step @ expected
    powell = _LOST * predicted / (predicted - seen)
    mix = torch.minimum(powell, _MOST_GROWTH * expected.norm() / change.norm())
    return torch.lerp(expected, change, mix.where(seen < _KEPT * predicted, 1))


@dataclass(frozen=True)
class DenseCurvature:
    matrix: Tensor
    fresh: bool = True

    def times(self, v: Tensor) -> Tensor:
        return self.matrix @ v

    def factor(self, diagonal: Tensor) -> Solve | None:
        lower, failed = torch.linalg.cholesky_ex(self.matrix + diagonal.diag())
        return None if failed else lambda rows: torch.cholesky_solve(rows.T, lower).T

    def updated(self, step: Tensor, change: Tensor) -> "DenseCurvature":
        expected = self.times(step)
        ratio = (step @ change) / (step @ expected)
        # BFGS soon raises a curvature that is too low, but is slow to lower one that is too high.
        size = ratio.clamp(*(_FIRST_SCALING if self.fresh else _LATER_SCALING))
        size = torch.where(ratio > _CONCAVE, size, 1)
        expected = size * expected
        change = damped(step, change, expected)
        matrix = size * self.matrix
        matrix.addr_(change, change / (step @ change))
        matrix.addr_(expected, expected / (step @ expected), alpha=-1)
        return DenseCurvature(matrix, fresh=False) if matrix.sum().isfinite() else self

    def restarted(self, size: float) -> "DenseCurvature":
        return DenseCurvature(torch.zeros_like(self.matrix).fill_diagonal_(size))


@dataclass(frozen=True)
class Woodbury:
    """D + D Wᵀ C⁻¹ W D, the inverse of a diagonal matrix and a term of low rank, as a `Solve`."""

    diagonal: Tensor  # of D
    pairs: Tensor  # W
    core: Tensor  # C
    factors: tuple[Tensor, Tensor] | None  # C's LU decomposition, unless W has no rows

    @staticmethod
    def of_diagonal(diagonal: Tensor) -> "Woodbury":
        return Woodbury(diagonal, diagonal[None][:0], diagonal.new_zeros(0, 0), None)

    def __call__(self, rows: Tensor) -> Tensor:
        plain = rows * self.diagonal
        if self.factors is None:
            return plain
        inner = torch.linalg.lu_solve(*self.factors, self.pairs @ plain.T)
        return plain.addcmul_(inner.T @ self.pairs, self.diagonal)


@dataclass(frozen=True)
class LimitedCurvature:
    """H = size·I - Wᵀ N⁻¹ W, the compact form, where W stacks the steps and the changes."""

    pairs: Tensor  # W, (2k, n): each step followed by its change, oldest first
    middle: Tensor  # N, (2k, 2k)
    size: float
    capacity: int

    def times(self, v: Tensor) -> Tensor:
        inner = torch.linalg.solve_ex(self.middle, self.pairs @ v).result
        return self.size * v - inner @ self.pairs

    def factor(self, diagonal: Tensor) -> Solve | None:
        inverse = 1 / (self.size + diagonal)
        blocks = zip(self.pairs.split(_BLOCK, 1), inverse.split(_BLOCK), strict=True)
        core = self.middle - sum((block * weight) @ block.T for block, weight in blocks)
        lu, pivots, failed = torch.linalg.lu_factor_ex(core)
        return None if failed else Woodbury(inverse, self.pairs, core, (lu, pivots))

    def updated(self, step: Tensor, change: Tensor) -> "LimitedCurvature":
        length = step.norm()
        step, change = step / length, change / length
        change = damped(step, change, self.times(step))
        along, across = torch.stack([step @ change, change.norm()]).tolist()
        if not 0 < along <= across * (1 + _ROUNDING) < torch.inf:
            return self
        kept = self.pairs[max(0, len(self.pairs) + 2 - 2 * self.capacity) :]
        pairs = torch.cat([kept, step[None], change[None]])
        size = across  # between the two Barzilai-Borwein values
        products = pairs[0::2] @ pairs.T
        earlier = products[:, 1::2].tril(-1) / size
        middle = pairs.new_empty(len(pairs), len(pairs))
        middle[0::2, 0::2], middle[0::2, 1::2] = products[:, 0::2] / size, earlier
        middle[1::2, 0::2], middle[1::2, 1::2] = earlier.T, -products[:, 1::2].diagonal().diag()
        return replace(self, pairs=pairs, middle=middle, size=size)

    def restarted(self, size: float) -> "LimitedCurvature":
        return replace(self, pairs=self.pairs[:0].clone(), middle=self.middle[:0, :0], size=size)


def is_dense(kind: str, n: int, device: torch.device) -> bool:
    """Which kind the `hessian` argument stands for. Refuses a dense one that cannot fit."""
    if kind not in ("auto", "dense", "lbfgs"):
        raise ValueError(f"hessian must be 'auto', 'dense' or 'lbfgs', not {kind!r}.")
    needed, present = _BYTES_PER_ENTRY * n * n, _memory(device)
    if kind == "dense" and needed > present:
        raise ValueError(
            f"a dense Hessian of {n} variables needs {needed / _GIB:.0f} GiB, and the device has "
            f"{present / _GIB:.0f} GiB of memory. Use hessian='lbfgs' or 'auto'."
        )
    return kind == "dense" or (kind == "auto" and n <= DENSE_UP_TO)


def identity(x: Tensor, dense: bool) -> Curvature:
    if dense:
        return DenseCurvature(torch.ones_like(x).diag())
    capacity = max(_FEWEST_PAIRS, min(_MOST_PAIRS, _PAIR_ENTRIES // max(1, len(x))))
    return LimitedCurvature(x.new_zeros(0, len(x)), x.new_zeros(0, 0), 1.0, capacity)


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _ASSUMED_MEMORY


@dataclass(frozen=True)
class SeparableCurvature:
    """Costs that are sums over the variables are the rule under sparse constraints.

    Their Hessian is known after one step, where BFGS would need about one for each variable.
    """

    general: Curvature  # in force while the diagonal is not trusted
    diagonal: Tensor
    trusted: bool = False

    def times(self, v: Tensor) -> Tensor:
        return self.diagonal * v if self.trusted else self.general.times(v)

    def factor(self, diagonal: Tensor) -> Solve | None:
        if not self.trusted:
            return self.general.factor(diagonal)
        return Woodbury.of_diagonal(1 / (self.diagonal + diagonal))

    def updated(self, step: Tensor, change: Tensor) -> "SeparableCurvature":
        error = change - self.diagonal * step
        still = (_STILL * step.abs().max()).square()
        diagonal = self.diagonal + error * step / (step.square() + still)
        diagonal = diagonal.clamp_min(_FLATTEST * diagonal.max())
        sound = diagonal.sum().isfinite() & (diagonal.max() > 0)
        trusted = bool(sound & (error.norm() < _FIT * change.norm()))
        general = self.general.updated(step, change)
        return SeparableCurvature(general, diagonal.where(sound, self.diagonal), trusted)

    def restarted(self, size: float) -> "SeparableCurvature":
        general = self.general.restarted(size)
        return SeparableCurvature(general, torch.full_like(self.diagonal, size))


@dataclass(frozen=True)
class SubspaceCurvature:
    """H = size·I + Qᵀ (M - size·I) Q, where the rows of Q are orthonormal."""

    basis: Tensor  # Q, (r, n)
    matrix: Tensor  # M, (r, r)
    size: float
    fresh: bool = True

    @staticmethod
    def fits(n: int) -> bool:
        return n * _FEWEST_DIRECTIONS <= _MOST_ENTRIES

    @staticmethod
    def identity(x: Tensor) -> "SubspaceCurvature":
        return SubspaceCurvature(x.new_zeros(0, len(x)), x.new_zeros(0, 0), 1.0)

    def times(self, v: Tensor) -> Tensor:
        return self.size * v + (self._excess() @ (self.basis @ v)) @ self.basis

    def factor(self, diagonal: Tensor) -> Solve | None:
        inverse, excess, basis = 1 / (self.size + diagonal), self._excess(), self.basis
        if torch.equal(inverse, inverse[:1].expand_as(inverse)):  # as it is without bounds
            core = excess * inverse[0]
        else:
            core = excess @ ((basis * inverse) @ basis.T)
        core.diagonal().add_(1)
        inner, failed = torch.linalg.solve_ex(core, excess)

        def solve(rows: Tensor) -> Tensor:
            plain = rows * inverse
            return plain.addcmul_(plain @ basis.T @ inner @ basis, inverse, value=-1)

        return None if failed else solve

    def updated(self, step: Tensor, change: Tensor) -> "SubspaceCurvature":
        basis = _extended(_extended(self.basis, step), change)
        # A last coordinate stands for all the directions outside, which the update only scales.
        outside = basis.new_full((len(basis) + 1 - len(self.basis),), self.size)
        matrix = torch.block_diag(self.matrix, outside.diag())
        step, change = pad(torch.stack([step, change]) @ basis.T, (0, 1))
        if not self.fresh:
            ratio = (step @ change) / (step @ matrix @ step)
            matrix *= ratio.nan_to_num(1).clamp(1, _MOST_RATIO) ** _RISE
        before = DenseCurvature(matrix, self.fresh)
        after = before.updated(step, change)
        if after is before:
            return self
        grown = SubspaceCurvature(basis, after.matrix[:-1, :-1], float(after.matrix[-1, -1]), False)
        capacity = min(_MOST_DIRECTIONS, _MOST_ENTRIES // basis.shape[1])
        return grown if len(basis) <= capacity else grown._thinned(int(_KEPT_DIRECTIONS * capacity))

    def restarted(self, size: float) -> "SubspaceCurvature":
        return SubspaceCurvature(self.basis[:0].clone(), self.matrix[:0, :0].clone(), size)

    def _excess(self) -> Tensor:
        excess = self.matrix.clone()
        excess.diagonal().sub_(self.size)
        return excess

    def _thinned(self, count: int) -> "SubspaceCurvature":
        """With the `count` eigenvalues that differ from `size` by the largest factors."""
        values, vectors = torch.linalg.eigh(self.matrix)
        kept = (values / self.size).log().abs().nan_to_num(0, 0).topk(count).indices
        return replace(self, basis=vectors[:, kept].T @ self.basis, matrix=values[kept].diag())


def orthogonalised(vector: Tensor, basis: Tensor) -> Tensor:
    for _ in range(2):  # once leaves rounding errors of the size of what was removed
        vector = vector - (basis @ vector) @ basis
    return vector


def _extended(basis: Tensor, vector: Tensor) -> Tensor:
    rest = orthogonalised(vector, basis)
    norm = rest.norm()
    return torch.cat([basis, (rest / norm)[None]]) if norm > _NEW * vector.norm() else basis
