"""Two conventions of every package: what stands in for zero, and where random draws come from."""

from torch import Generator

# Floors for a number that must be positive, such as a length to divide by.
TINY = 1e-300  # for float64 and Python's floats
TINY32 = 1e-30  # for a tensor that may be float32, in which TINY would be zero


def seeded_generator(seed: int = 0) -> Generator:
    """A fresh generator on the CPU, so that its draws are the same on every device and rank.

    Draws from it neither depend on the course of a run nor change it.
    """
    return Generator("cpu").manual_seed(seed)
