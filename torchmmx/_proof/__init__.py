"""Proved bounds on a worst case, by branch and bound.

proof         `certify`; `prover` does the same at the end of a solve
branching     the search among boxes, and the bound on each of them
tracing       f as a program of `rules`, which run on enclosures in place of numbers
taylor        the enclosures; `functions` has the elementary ones
"""

from .proof import certify
from .prover import Prover
