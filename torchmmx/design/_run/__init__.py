"""The stages of a run, with its checkpoint, progress, final check and result."""

from .checkpoint import Journal
from .comparison import Comparison, compare, is_comparable
from .deadline import CHECK, Deadline
from .final_check import judge, unchecked
from .progress import Watch
from .result import MESSAGES, Result, replicates, table
from .rounding import as_numbers
from .solve import Settings
from .stages import Campaign, closes_on_adjoint, count_starts

__all__ = [
    "CHECK",
    "Campaign",
    "Comparison",
    "Deadline",
    "Journal",
    "MESSAGES",
    "Result",
    "Settings",
    "Watch",
    "as_numbers",
    "closes_on_adjoint",
    "compare",
    "count_starts",
    "is_comparable",
    "judge",
    "replicates",
    "table",
    "unchecked",
]
