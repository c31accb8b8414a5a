"""The engines with time in the batch: Newton's method on Radau IIA, or on shooting."""

from .accuracy import for_stability
from .batch import Batch
from .gradient import AtEdges
from .guess import march
from .memory import Memory
from .newton import Newton, Solved, merge
from .path import Path
from .radau import Radau
from .scheme import Scheme
from .shooting import Shooting

__all__ = [
    "AtEdges",
    "Batch",
    "Memory",
    "Newton",
    "Path",
    "Radau",
    "Scheme",
    "Shooting",
    "Solved",
    "for_stability",
    "march",
    "merge",
]
