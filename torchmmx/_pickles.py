"""Keeps pickles independent of where the code lives, since a pickle names each class's module."""

import sys
from collections.abc import Iterable

OLD_MODULES = {
    "torchmmx.design._designs": "torchmmx.design",
    "torchmmx.design._experiment": "torchmmx.design",
    "torchmmx.design._variables": "torchmmx.design",
}
"""Modules that the pickles of earlier releases name, and the public module that stands in for each.

Pickles also name `_sets.public` and the solver's `certificate`, `record`, `result` and
`worst_case`, which need a line here if their classes move.
"""


def publish(module: str, members: Iterable[object]) -> None:
    """Make `module` the home of the classes among `members`, in new pickles and in old ones."""
    for member in members:
        if isinstance(member, type):
            member.__module__ = module
    sys.modules.update({old: sys.modules[new] for old, new in OLD_MODULES.items() if new == module})
