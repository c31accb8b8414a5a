"""What watches a run: limits, signals, checkpoints, progress and TensorBoard."""

from .atomic import replacing
from .authority import first_start, share_evaluations
from .board import Board, add_png
from .checkpoint import CheckpointFile, Saver, Store, as_store, unusable
from .identity import Identity
from .landscape import Landscape
from .progress import IterationTable, ProgressBar, ShowsStages
from .stop import Halt, Stop, common_reason
from .supervisor import Callback, Monitors, as_callbacks, asks_to_stop, supervise
