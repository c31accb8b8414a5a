"""The dense H, kept only on the subspace that the steps and their changes of gradient span.

Elsewhere BFGS leaves H a multiple of the identity, so nothing is lost until the subspace is full.
Limited-memory BFGS instead takes that multiple from the latest step. On a network this is far too
high for the many flat directions, and progress along them is slow.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .curvature import DenseCurvature, Solve

_MOST_DIRECTIONS, _FEWEST_DIRECTIONS, _MOST_ENTRIES = 256, 64, 2**22  # the basis fills 32 MiB
_KEPT = 0.75  # of the directions, when the subspace is full
_NEW = 1e-8  # a vector with a smaller share outside the subspace adds no direction
# Among so many variables every step enters new directions, and BFGS cannot raise them one by one.
# So all of H rises by this power of the ratio of measured to expected curvature.
_RISE, _MOST_RATIO = 1 / 3, 4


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
        return grown if len(basis) <= capacity else grown._thinned(int(_KEPT * capacity))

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
