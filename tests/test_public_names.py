"""The public names and arguments are frozen: programs outside the repository rely on them.

After adding one on purpose, run ``python -m tests.test_public_names``. No line of the list may go,
and a line may change only by gaining an optional argument.
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

FROZEN = Path(__file__).parent / "fixtures" / "public_names.txt"
MODULES = ["torchmmx", "torchmmx.design", "torchmmx.problems", "torchmmx.robust"]


def arguments(function):
    """Names, order and kinds, with a question mark on the optional ones."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name[0] != "_"]
    bare = inspect.Signature([inspect.Parameter(p.name, p.kind) for p in parameters])
    optional = {p.name for p in parameters if p.default is not p.empty}
    words = str(bare)[1:-1].split(", ")
    return f"({', '.join(word + '?' * (word in optional) for word in words if word != 'self')})"


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("torchmmx")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(cls, name, None)
        yield name + (arguments(member) if inspect.isroutine(member) else "")


def surface():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path + (arguments(thing) if callable(thing) else "")
            if inspect.isclass(thing):
                yield from (f"{path}.{member}" for member in members(thing))


def test_the_public_surface_is_the_frozen_one():
    assert list(surface()) == FROZEN.read_text().splitlines()


if __name__ == "__main__":
    FROZEN.write_text("\n".join(surface()) + "\n")
