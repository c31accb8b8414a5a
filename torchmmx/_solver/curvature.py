"""The matrix H of (6): Powell's damped BFGS, dense or with limited memory."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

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
