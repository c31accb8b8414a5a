"""Problem files as a user would write them, and readers for what a run leaves."""

import json
from pathlib import Path

# The worst case is (|x - 1| + 1)², least at x = 1.
PARABOLA = """\
import torch
import torchmmx as mmx

def f(x, y):
    return (x[0] - y[:, 0]) ** 2  # θ, in a comment

def problem():
    return {"f": f, "x0": torch.tensor([5.0]).double(), "y": mmx.Box([0], [2])}
"""


def write(text, name="mine.py"):
    Path(name).write_text(text, encoding="utf-8")


def result_in(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(Path(folder, "result.json").read_text(), parse_constant=refuse)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}
