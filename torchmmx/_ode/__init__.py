"""States and parameter sensitivities of ODE models, with time in the batch."""

from .engine import ENGINES, Engine, make_engine

__all__ = ["ENGINES", "Engine", "make_engine"]
