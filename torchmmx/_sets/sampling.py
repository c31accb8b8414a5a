"""Random and quasi-random points, drawn on the CPU so that a seed means the same on any device."""

import math
from functools import lru_cache

import torch
from torch import Generator, Tensor

_SOBOL_DIMENSIONS = 64  # beyond this, Sobol points cover no better than random ones
OPEN_END = 1e-12  # keeps a uniform number off 0 and 1, where quantile functions are infinite


def uniform(generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")


def permutation(count: int, generator: Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device="cpu")


def shuffled(rows: Tensor, generator: Generator) -> Tensor:
    return rows.index_select(0, permutation(len(rows), generator).to(rows.device))


def cube(count: int, dim: int, generator: Generator) -> Tensor:
    """Evenly spread points of the unit cube, fresh at each call."""
    if dim > _SOBOL_DIMENSIONS or count == 0:
        return uniform(generator, count, dim)
    return (_sobol(count, dim) + uniform(generator, dim)).frac_()


def normal(count: int, dim: int, generator: Generator) -> Tensor:
    return torch.special.ndtri(cube(count, dim, generator).clamp(OPEN_END, 1 - OPEN_END))


def vertices(count: int, dim: int, generator: Generator) -> Tensor:
    """All vertices of the unit cube if `count` allows, else both extremes and a random choice."""
    if 2**dim <= count:
        return _bits(torch.arange(2**dim, device="cpu"), dim)
    chosen = cube(count, dim, generator).round()
    chosen[:1], chosen[1:2] = 0, 1
    return chosen


def edges(count: int, dim: int, generator: Generator) -> Tensor:
    """Points on the edges of the unit cube, evenly along every edge if `count` allows."""
    index = torch.arange(count, device="cpu")
    total = dim * 2 ** (dim - 1)
    if total <= count:
        edge = index % total
        ends = _bits(edge // dim, dim)
        per_edge = math.ceil(count / total)
        along = (index // total + uniform(generator, total)[edge]) / per_edge
    else:
        ends, along = uniform(generator, count, dim).round(), uniform(generator, count)
    ends[:, -1] = along
    # Rolling each row by its own amount moves the free coordinate to every axis in turn.
    return ends.gather(1, (torch.arange(dim, device="cpu") + index[:, None]) % dim)


def _bits(numbers: Tensor, dim: int) -> Tensor:
    return ((numbers[:, None] >> torch.arange(dim, device="cpu")) & 1).double()


@lru_cache(maxsize=16)
def _sobol(count: int, dim: int) -> Tensor:
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64)
