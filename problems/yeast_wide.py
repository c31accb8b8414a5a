"""The yeast design with every parameter anywhere in [0.05, 0.98], where the model is stiff."""

from typing import Any

import torchmmx as mmx
from torchmmx.problems import yeast


def problem() -> dict[str, Any]:
    return yeast.problem() | {"theta": mmx.Box([0.05] * 4, [0.98] * 4), "engine": "collocation"}
