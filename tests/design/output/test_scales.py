"""The axis of a static input."""

import pytest
import torch
from matplotlib.figure import Figure

from torchmmx.design._output.plots import scale_for


@pytest.mark.parametrize(
    ("settings", "kind"),
    [
        ([1e-12, 3e-9, 3e-8, 1e-4], "log"),
        ([0, 3e-9, 3e-8, 1e-4], "symlog"),
        ([0, 1e-20, 0.5, 1], "linear"),
        ([0.001, 0.3, 1], "linear"),
        ([-1, 0, 0.001, 1], "linear"),
    ],
)
def test_only_crowded_settings_get_decades(settings, kind):
    points, ax = torch.tensor(settings, dtype=torch.float64), Figure().add_subplot()
    scale = scale_for(points, settings[0], settings[-1])
    scale.apply(ax)
    assert ax.get_xscale() == kind
    assert not any("$" in label.get_text() for label in ax.get_xticklabels())
    grid = scale.grid(100, points)
    assert grid[[0, -1]].tolist() == pytest.approx([settings[0], settings[-1]], rel=1e-12, abs=0)
    assert kind == "linear" or ((grid > 3e-9) & (grid < 3e-8)).sum() >= 10
