"""Proved bounds on a worst case, by branch and bound on Taylor models.

proof         `certify`; `prover` does the same at the end of a solve
branching     the search among boxes, and the bound on each of them
audit         compares the enclosures with f's own values, before a proof and during it
tracing       turns f into a `program` on a `tape`
rules         what torch's operations mean; also `layers`, `whole`, `complex` and `infinities`
taylor        the enclosures that a program runs on; `functions` has exp, sin and the like
"""

from .proof import certify
from .prover import Prover
