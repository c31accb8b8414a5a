"""The working set: the points y that the solver keeps track of."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

SAME = 1e-5  # points nearer than this in chart coordinates are one point
_WORTH_A_PRODUCT = 2**16  # terms of a table of distances, from which a matrix product is quicker
_LONGEST = 100.0  # the norm of points up to which that product errs by well below `SAME`


@dataclass(frozen=True)
class Cases:
    """K points of Y, with what is known of each.

    A *peak* is a local maximiser, which is followed as x moves. Any other point is an *anchor*:
    it stays where it is, and its linearisation in x is a cutting plane of the max-function.
    """

    u: Tensor  # (K, m) chart coordinates
    value: Tensor  # (K,) of f, at the current x
    weight: Tensor  # (K,) the paper's β, or the multipliers of a for_all constraint
    peak: Tensor  # (K,) bool
    idle: Tensor  # (K,) steps since the point last had weight
    position_error: Tensor  # (K,) estimated distance to the exact maximiser
    value_error: Tensor  # (K,) estimated amount by which f at the exact maximiser exceeds `value`
    memory: Tensor  # (K, 2, pairs, m) the ascent's L-BFGS pairs: steps, and changes of gradient

    @staticmethod
    def at(u: Tensor, value: Tensor, pairs: int) -> "Cases":
        """New anchors, with no weight and room for `pairs` L-BFGS pairs."""
        zero = torch.zeros_like(value)
        memory = u.new_zeros(()).expand(len(u), 2, pairs, u.shape[1])
        return Cases(
            u,
            value,
            weight=zero,
            peak=zero.bool(),
            idle=zero,
            position_error=zero + SAME,
            value_error=zero,
            memory=memory,
        )

    def __len__(self) -> int:
        return self.u.shape[0]

    def __getitem__(self, index: Tensor) -> "Cases":
        """The points that a mask or a vector of indices selects."""
        if index.dtype == torch.bool:
            index = index.nonzero()[:, 0]
        return Cases(*(field.index_select(0, index) for field in vars(self).values()))

    def __add__(self, other: "Cases") -> "Cases":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Cases(*(torch.cat(pair) for pair in pairs))

    def split(self, sizes: list[int]) -> list["Cases"]:
        fields = (field.split_with_sizes(sizes) for field in vars(self).values())
        return [Cases(*part) for part in zip(*fields, strict=True)]

    def highest(self, count: int) -> "Cases":
        return self[self.value.topk(min(count, len(self))).indices]

    def weighted(self, weight: Tensor) -> "Cases":
        """The same points after a step that gave them `weight`."""
        return replace(self, weight=weight, idle=(self.idle + 1) * (weight == 0))


def undefined_as_lowest(value: Tensor) -> Tensor:
    """`value` with -inf for each entry that is not finite, so that no search prefers it."""
    return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def distances(a: Tensor, b: Tensor) -> Tensor:
    """The Euclidean distance from each row of a to each row of b."""
    # The shortcut through a matrix product loses half the digits, so it needs some to spare.
    large = len(a) * b.numel() >= _WORTH_A_PRODUCT and a.dtype == torch.float64
    if large and max(a.norm(dim=1).max(), b.norm(dim=1).max()) <= _LONGEST:
        return torch.cdist(a, b, compute_mode="use_mm_for_euclid_dist")
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def prune(cases: Cases, spare: int, patience: float, anchors: int | None = None) -> Cases:
    """Merge points that coincide, and thin out those without weight; the worst case comes first.

    A merged point hands its weight on. Besides the weighted points, the `spare` highest peaks stay,
    and so many `anchors` (by default as many) of those that had weight within the last `patience`
    steps. Points with a value of -inf are dropped.
    """
    anchors = spare if anchors is None else anchors
    value, order = cases.value.sort(descending=True, stable=True)
    u, weight, peak, idle, position_error = (
        field.index_select(0, order)
        for field in (cases.u, cases.weight, cases.peak, cases.idle, cases.position_error)
    )
    index = torch.arange(len(order), device=u.device)
    # A point merges into the highest one within its position error, and that perhaps into another.
    target = (distances(u, u) <= position_error.unsqueeze(1)).max(1).indices
    recent = idle <= patience
    if not torch.equal(target, index):
        while not torch.equal(target, further := target.index_select(0, target)):
            target = further
        weight = torch.zeros_like(weight).index_put_((target,), weight, accumulate=True)
        peak = torch.zeros_like(target).index_add_(0, target, peak.long()).bool()
        recent &= target == index
    keep = weight.bool()
    if len(order) <= min(spare, anchors):
        keep |= peak | recent
    else:
        unweighted = ~keep
        keep |= _first(peak & unweighted, spare) | _first(recent & ~peak & unweighted, anchors)
    keep[:1] = True
    kept = (keep & (value > -torch.inf)).nonzero(as_tuple=True)[0]
    rows = order.index_select(0, kept)  # for the two fields that have not been sorted
    return Cases(
        *(field.index_select(0, kept) for field in (u, value, weight, peak, idle, position_error)),
        *(field.index_select(0, rows) for field in (cases.value_error, cases.memory)),
    )


def _first(mask: Tensor, count: int) -> Tensor:
    """`mask` with only its first `count` true entries."""
    return mask & (mask.cumsum(0) <= count)
