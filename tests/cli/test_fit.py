"""From a run's blank readings.csv to a fit."""

import json
import math
from pathlib import Path

from pytest import approx

from .samples import write

DECAY = """\
from torchmmx import design

def problem():
    model = lambda x, theta: theta[..., :1] * (-theta[..., 1:] * x).exp()
    inputs = {"x": design.Free(0, 5)}
    experiment = design.StaticExperiment(model, inputs, points=2, runs=4, noise_std=0.01)
    return {"experiment": experiment, "theta": [1, 1], "parameters": ["a", "k"]}
"""


def test_the_blank_is_filled_in_fitted_and_never_overwritten(cli):
    write(DECAY)
    assert cli("run mine.py --out out").code == 0
    file, call = Path("out/readings.csv"), "fit mine.py out/design.json out/readings.csv"
    blank = cli(call)
    assert blank.code == 2 and "no reading under the header" in blank.err
    header, *rows = file.read_text().splitlines()
    settings = [float(row.rstrip(",")) for row in rows]
    assert header == "x,response" and settings == approx([0, 0, 1, 1], abs=1e-3)
    filled = "\n".join([header, *(f"{x},{2 * math.exp(-0.7 * x)}" for x in settings)])
    file.write_text(filled)

    fitted = cli(f"{call} --json --lower 0")
    assert fitted.code == 0 and json.loads(fitted.out)["theta"] == approx([2, 0.7])
    assert Path("out/fit.png").read_bytes().startswith(b"\x89PNG")
    capped = cli(f"{call} --upper inf,0.1 --out capped")
    assert capped.code == 1 and "misfit" in capped.out and Path("capped/fit.txt").exists()
    assert "--estimate-noise" in capped.out
    scaled = cli(f"{call} --upper inf,0.1 --out capped --estimate-noise --json")
    assert scaled.code == 0 and json.loads(scaled.out)["noise_factors"]["response"] > 10

    assert cli("run mine.py --out out --overwrite").code == 0
    assert file.read_text() == filled and Path("out/readings.blank.csv").exists()
