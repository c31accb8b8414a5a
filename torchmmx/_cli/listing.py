"""``list``, the one command that needs no torch."""

from argparse import Namespace

from torchmmx._text import show
from torchmmx.problems import catalog


def list_problems(options: Namespace) -> bool:
    entries = catalog()
    width = max(map(len, entries))
    for entry in entries.values():
        show(f"{entry.name:<{width}}  {entry.description}")
        if options.sources and entry.source:
            show(f"{'':<{width}}  Optimum {entry.value:.10g}. Source: {entry.source}.")
    return True


COMMANDS = {"list": list_problems}
