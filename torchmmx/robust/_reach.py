"""The modules behind a model that is given as a function."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType

from torch import nn

_DEPTH = 4  # enough for a lambda around a method of an object that holds the network


def modules_behind(model: object) -> list[nn.Module]:
    """The model if it is a module, else those that it names: in a closure, a global or `self`."""
    seen: dict[int, object] = {}
    names: set[str] = set()
    level = [model]
    for _ in range(1 + _DEPTH):
        level = [thing for thing in level if id(thing) not in seen]
        seen |= {id(thing): thing for thing in level}
        level = [held for thing in level for held in _held_by(thing, names)]
    return [thing for thing in seen.values() if isinstance(thing, nn.Module)]


def _held_by(thing: object, names: set[str]) -> Iterator[object]:
    """What ``thing`` refers to. Of attributes, only those count that the code so far ``names``."""
    if isinstance(thing, MethodType):
        yield from (thing.__func__, thing.__self__)
    elif isinstance(thing, partial):
        yield from (thing.func, *thing.args, *thing.keywords.values())
    elif isinstance(thing, FunctionType):
        used = thing.__code__.co_names
        names.update(used)
        yield from (thing.__globals__[name] for name in used if name in thing.__globals__)
        yield from thing.__defaults__ or ()
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # a variable that is not assigned yet
                yield cell.cell_contents
    elif not isinstance(thing, nn.Module | type | ModuleType):
        for name, value in getattr(thing, "__dict__", {}).items():
            if name in names or isinstance(value, nn.Module):
                yield value
