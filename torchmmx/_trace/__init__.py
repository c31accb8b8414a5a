"""What it takes to follow a torch function by watching it run once.

The tracers of `_proof` and `_ode` are built on this. Each keeps its own rules for what an operation
means, since an ODE's trace is simplified as it is built and a proof's must not be.

observer      each operation that torch dispatches
exits         each use of a tensor that avoids the dispatcher; `printing` tells the harmless ones
shadow        what a tracer knows about each entry of a tensor
"""

from .exits import ExitGuard
from .observer import INDEXING, MOVES, READS, SHAPE_ONLY, Call, Observer, tensors_in
from .shadow import Shadow, StorageMap, fills_storage, overwrites_first, storage_size
