"""Doses, and jumps inside a model, turned into problems that are smooth on every segment."""

from .clock import Clocked, Doses, Flips, lay_out
from .course import Course, pick
