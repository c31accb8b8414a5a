"""Keeps the pickles of earlier releases loading, though a pickle names the module of each class."""

import sys
from collections.abc import Iterable
from types import ModuleType


def publish(module: str, members: Iterable[object]) -> None:
    """Make new pickles name the public `module` as the home of the classes among `members`."""
    for member in members:
        if isinstance(member, type):
            member.__module__ = module


def moved(old_module: str, **classes: type) -> None:
    """Let pickles find `classes`, by their released names, in a module that no longer exists.

    Call this from the `__init__` of the package that held the module, which pickle imports first.
    """
    stand_in = sys.modules.setdefault(old_module, ModuleType(old_module))
    vars(stand_in).update(classes)
