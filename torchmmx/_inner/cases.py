"""The working set: the points y that the solver keeps track of."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

SAME = 1e-5  # points nearer than this in chart coordinates are one point


@dataclass(frozen=True)
class Cases:
    """K points of Y, with what is known of each.

    A *peak* is a local maximiser, which is followed as x moves. Any other point is an *anchor*:
    it stays where it is, and its linearisation in x is a cutting plane of the max-function.
    """

    u: Tensor  # (K, m) chart coordinates
    value: Tensor  # (K,)
    weight: Tensor  # (K,) the paper's β, or the multipliers of a for_all constraint
    peak: Tensor  # (K,) bool
    idle: Tensor  # (K,) steps since the point last had weight
    blur: Tensor  # (K,) estimated distance to the exact maximiser; points within it are merged
    doubt: Tensor  # (K,) estimated amount by which f at the exact maximiser exceeds `value`
    memory: Tensor  # (K, 2, pairs, m) the ascent's L-BFGS pairs: steps, and changes of gradient

    @staticmethod
    def at(u: Tensor, value: Tensor, pairs: int) -> "Cases":
        """New anchors, with no weight and room for `pairs` L-BFGS pairs."""
        zero = torch.zeros_like(value)
        memory = u.new_zeros(()).expand(len(u), 2, pairs, u.shape[1])
        return Cases(u, value, zero, zero.bool(), zero, zero + SAME, zero, memory)

    def __len__(self) -> int:
        return self.u.shape[0]

    def __getitem__(self, index: Tensor) -> "Cases":
        if index.dtype == torch.bool:
            index = index.nonzero()[:, 0]
        return Cases(*(field.index_select(0, index) for field in vars(self).values()))

    def __add__(self, other: "Cases") -> "Cases":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Cases(*(torch.cat(pair) for pair in pairs))

    def weighted(self, weight: Tensor) -> "Cases":
        """The same points after a step that gave them `weight`."""
        return replace(self, weight=weight, idle=(self.idle + 1) * (weight == 0))


def distances(a: Tensor, b: Tensor) -> Tensor:
    # The shortcut through a matrix product would lose half the digits.
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def prune(cases: Cases, spare: int, patience: float) -> Cases:
    """Merge points that coincide, and thin out those without weight; the worst case comes first.

    A merged point hands its weight on. Besides the weighted points, the `spare` highest peaks stay,
    and as many of the anchors that had weight within the last `patience` steps.
    """
    cases = cases[cases.value.argsort(descending=True, stable=True)]
    index = torch.arange(len(cases), device=cases.u.device)
    # Each point merges into the highest one within its blur, and that one perhaps into another.
    target = (distances(cases.u, cases.u) <= cases.blur[:, None]).max(1).indices
    while not torch.equal(target, further := target[target]):
        target = further
    merged = target == index[:, None]
    weight = (merged * cases.weight).sum(1)
    peak = (merged & cases.peak).any(1)
    anchor = (target == index) & ~peak & (cases.idle <= patience)
    free = weight == 0
    keep = ~free | _first(peak & free, spare) | _first(anchor & free, spare) | (index == 0)
    keep &= cases.value > -torch.inf
    return replace(cases, weight=weight, peak=peak)[keep]


def _first(mask: Tensor, count: int) -> Tensor:
    return mask & (mask.cumsum(0) <= count)
