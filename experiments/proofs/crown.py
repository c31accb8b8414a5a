"""Branch and bound on bound-propagation's linear bounds, for the bundled Lyapunov function.

That package cannot follow autograd, so the growth rate is written out in its modules, with the
derivative along the flow carried forwards. Its bounds are not rounded outwards.
"""

import time

import bound_propagation as bp
import torch
from torch import nn

BATCH = 1024


def affine(module, weight, bias=None):
    weight = torch.as_tensor(weight, dtype=torch.float64).detach()
    bias = torch.zeros(len(weight), dtype=torch.float64) if bias is None else bias
    return nn.Sequential(*module, bp.FixedLinear(weight, torch.as_tensor(bias).detach().double()))


def pick(*indices):
    return bp.Select(list(indices))


def growth_rate(net):
    """Each stage maps [values | their rates of change | the rate of ln |s|²] to the same."""
    # To (r, cos, sin, sin(r cos) / r); then to the features and rates in polar coordinates.
    polar = bp.Parallel(pick(0), *(nn.Sequential(pick(1), f()) for f in (bp.Cos, bp.Sin)))
    gravity = bp.Cat(bp.Div(nn.Sequential(bp.Mul(pick(0), pick(1)), bp.Sin()), pick(0)))
    pull = affine([], [[0, 0, -1, -1]])  # the acceleration over r
    radial = bp.Mul(pick(2), affine([], [[0, 1, -1, -1]]))  # (dr/dt) / r
    turning = bp.Sub(bp.Mul(pick(1), pull), nn.Sequential(pick(2), bp.Pow(2)))
    rates = bp.Parallel(pick(1, 2, 0), radial, turning)
    minus_sin = affine([], [[0, -1, 0, 0, 0]])
    features = bp.Parallel(
        pick(0, 1, 2),
        bp.Mul(minus_sin, pick(4)),
        bp.Mul(pick(0), pick(4)),
        bp.Mul(pick(2), pick(3)),
        affine([], [[0, 0, 0, 2, 0]]),
    )
    stages = [polar, gravity, rates, features]
    for layer in net[::2]:
        n, one = layer.out_features, torch.ones(1, 1)
        bias = torch.cat([layer.bias, torch.zeros(n + 1)])
        stages.append(affine([], torch.block_diag(layer.weight, layer.weight, one), bias))
        values, changes, last = pick(*range(n)), pick(*range(n, 2 * n)), pick(2 * n)
        squash = nn.Tanh() if n > 1 else nn.Sigmoid()
        stages.append(bp.Parallel(nn.Sequential(values, squash), changes, last))
        if n > 1:
            slope = affine([values, bp.Pow(2)], -torch.eye(n), torch.ones(n))
            stages.append(bp.Parallel(values, bp.Mul(slope, changes), last))
    slope = bp.Mul(affine([], [[1.5, 0, 0]]), affine([], [[-1, 0, 0]], [1.0]))
    factor = affine([], [[1.5, 0, 0]], [0.5])
    stages.append(bp.Add(bp.Div(bp.Mul(slope, pick(1)), factor), pick(2)))
    return nn.Sequential(*stages)


@torch.no_grad()
def bound(function, lower, upper, gap, seconds):
    """Lower and upper bounds on the maximum. The highest boxes are halved on the longest side."""
    bounded, extent = bp.BoundModelFactory().build(function), upper - lower
    lower, upper, bounds = lower[None], upper[None], torch.full((1,), torch.inf)
    best, closed, end = -torch.inf, -torch.inf, time.process_time() + seconds
    while len(bounds) and time.process_time() < end:
        order = bounds.argsort(descending=True)
        taken, rest = order[: BATCH // 2], order[BATCH // 2 :]
        low, high = lower[taken], upper[taken]
        while 2 * len(low) <= BATCH:
            side = nn.functional.one_hot(((high - low) / extent).argmax(1), len(extent)).bool()
            middle = (low + high) / 2
            low = torch.cat([low, middle.where(side, low)])
            high = torch.cat([middle.where(side, high), high])
        best = max(best, float(function(torch.cat([low, (low + high) / 2, high])).max()))
        linear = bounded.crown_ibp(bp.HyperRectangle(low, high), bound_lower=False)
        new = linear.concretize().upper[:, 0].nan_to_num(torch.inf, torch.inf)
        lower, upper = torch.cat([lower[rest], low]), torch.cat([upper[rest], high])
        bounds = torch.cat([bounds[rest], new])
        done = bounds <= best + gap
        closed = max([closed, *bounds[done].tolist()])
        lower, upper, bounds = lower[~done], upper[~done], bounds[~done]
    return best, max([closed, *bounds.tolist()])
