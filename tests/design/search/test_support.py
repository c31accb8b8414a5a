"""From an iterate near a singular design to that design."""

from pytest import approx

from tests.design.models import regression
from torchmmx.design._describe import WEIGHTS
from torchmmx.design._problem import StudyOptions, make_study
from torchmmx.design._run.rounding import rounded
from torchmmx.design._search import as_start


def test_a_light_replicate_keeps_its_weight_and_a_stray_point_does_not():
    # The slope of a parabola is best known from half the runs at each end.
    study = make_study(regression(4), [1, 1, 1], StudyOptions(subset=[1]))
    iterate = {"points": {"x": [-1, -0.999998, 0.9, 1]}, "weights": [0.4994, 6e-4, 1e-7, 0.5]}
    (numbers,) = rounded(study, as_start(study, iterate), study.nominal[None])
    assert numbers["points", "x"] == approx([-1, 1], abs=1e-6)
    assert numbers[WEIGHTS] == approx([0.5, 0.5], abs=1e-6)
