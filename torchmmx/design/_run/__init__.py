"""The stages of a run, with its checkpoint, progress, final check and result."""

from .comparison import Comparison, compare, is_comparable
from .final_check import final_check
from .progress import LogDir, RunReporter
from .result import Result, near_limits, study_of
from .solve import DesignOptions
from .stages import run_stages
from .wording import USELESS, Clock, correlation_lines, dosages, joined, percent, replicates, table
