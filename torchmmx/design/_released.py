"""Where the first release's pickles look for design's classes.

A pickle names each class by its module, and a `Result` holds several private classes.
"""

from torchmmx._pickles import moved

from ._describe import (
    Block,
    Design,
    Experiment,
    Free,
    Piecewise,
    Samples,
    StaticDesign,
    StaticExperiment,
)
from ._measure import Criterion
from ._problem import Layout, Slot, Study
from ._run import Result
from ._search import ThetaAndReference, _ReferenceChart

_RELEASED: dict[str, dict[str, type]] = {
    "_blocks": {"Block": Block},
    "_criteria": {"Criterion": Criterion},
    "_designs": {"Design": Design, "StaticDesign": StaticDesign},
    "_experiment": {"Experiment": Experiment, "StaticExperiment": StaticExperiment},
    "_layout": {"Layout": Layout, "Slot": Slot},
    "_result": {"Result": Result},
    "_rivals": {"Rivals": ThetaAndReference, "_RivalChart": _ReferenceChart},
    "_study": {"Study": Study},
    "_variables": {"Free": Free, "Piecewise": Piecewise, "Samples": Samples},
}


def keep_pickles_loading() -> None:
    for module, classes in _RELEASED.items():
        moved(f"{__package__}.{module}", **classes)
