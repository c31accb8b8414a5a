"""The engines with time in the batch: Newton's method on Radau IIA, or on shooting."""

from .integrator import MeshIntegrator, TooStiff, keep_freed_memory
from .warm_starts import StoredPath
