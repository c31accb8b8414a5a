"""design.json, and the files of a report."""

import csv
import dataclasses
import json
import math
from pathlib import Path

import pytest
from pytest import approx
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmmx as mmx
from tests.design.models import decay_experiment, decay_rows, regression, tank
from tests.design.output.drawn import assert_report_is_legible
from torchmmx import design
from torchmmx.design._describe.designs import as_dict
from torchmmx.problems import michaelis_menten, yeast

FIXTURES = Path(__file__).parents[2] / "fixtures"
TEXT = json.dumps(yeast.START, indent=1)


def loaded(tmp_path, content):
    path = tmp_path / "design.json"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return design.load(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        *(TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        TEXT.replace("\n", "\r\n"),
        json.dumps(
            dict(reversed(yeast.START.items())) | {"note": "für Montag"}, ensure_ascii=False
        ),
        json.dumps(yeast.START | {"sample_times": yeast.START["sample_times"][::-1]}),
    ],
    ids=["bare", "bom", "utf-16", "utf-16-be", "utf-32", "crlf", "keys", "unsorted"],
)
def test_how_a_file_was_saved_makes_no_difference(tmp_path, content):
    assert as_dict(loaded(tmp_path, content)) == yeast.START


REFUSED = {
    "larger than 4,000,000 bytes": " " * 4_000_001,
    "nested more than 16": "[" * 500_000,
    "too deep": '{"note": ' + "[" * 30 + "]" * 30 + "}",
    "more than 10,000 entries": json.dumps({"sample_times": [1] * 10_001}),
    "line 2, column 1": '{"sample_times": [1]\n"horizon": 3}',
    "is empty": "",
    "version must be a number": '{"version": "1"}',
    "save it as UTF-8": '{"note": "für"}'.encode("cp1252"),
    "appears twice": '{"sample_times": [1], "sample_times": [2]}',
    "must be finite": '{"sample_times": [NaN]}',
    "not inf": '{"sample_times": [' + "9" * 5000 + "]}",
    "must be a number, not '3,9'": '{"sample_times": ["3,9"]}',
    "not True": '{"sample_times": [true]}',
    "initial must map names": '{"sample_times": [1], "initial": [1]}',
    "did you mean 'sample_times'": '{"samples": [1]}',
    "did you mean 'horizon'": '{"sample_times": [1], "Horizont": 3}',
    "no key 'times'": '{"times": [1]}',
    r"sets \['switch_time'\]": '{"controls": {"u": {"levels": [1, 0], "switch_time": [7]}}}',
    "JSON object": "[1]",
    "version is 2.*upgrade": '{"version": 2, "sample_times": [1]}',
    "same number of entries": '{"points": {"x": [1, 2]}, "weights": [1]}',
    r"initial.\\x1b\[2J must": '{"sample_times": [1], "initial": {"\\u001b[2J": null}}',
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_no_design_is_refused(tmp_path, cause):
    with pytest.raises(ValueError, match=f"design.json: .*{cause}"):
        loaded(tmp_path, REFUSED[cause])


def test_the_stored_format_opens_and_is_what_save_writes(tmp_path):
    dynamic, static = designs = design.load(FIXTURES / "design_v1.json")
    assert dynamic.controls["ramp"]["levels"].tolist() == [0, 1, 0.5]
    assert static.weights.tolist() == [0.25, 0.75]
    design.save(designs, tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (FIXTURES / "design_v1.json").read_text()


def test_a_failed_write_leaves_the_earlier_design(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "design.json"
    design.save(yeast.START, path)
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError):
        design.save({"sample_times": [1]}, path)
    assert as_dict(design.load(path)) == yeast.START and len(list(tmp_path.iterdir())) == 1


def test_the_schedule_matches_its_stored_sample(tmp_path):
    controls = {"feed": design.Piecewise(0, 2, 2), "ramp": design.Piecewise(0, 1, 2, linear=True)}
    dynamic = design.Experiment(
        lambda t, y, u, theta: tank(t, y, u.sum(-1, keepdim=True), theta),
        {"y": design.Free(0, 1)},
        controls=controls,
        samples=design.Samples(3),
        horizon=6,
    )
    designs = design.load(FIXTURES / "design_v1.json")
    design.report(design.evaluate([dynamic, regression(2, runs=8)], designs, [1, 1]), tmp_path)
    assert (tmp_path / "schedule.csv").read_text() == (FIXTURES / "schedule_v1.csv").read_text()


def test_standard_errors_are_in_the_parameters_own_units():
    rows = decay_rows([0, 2], 3, 0.5) / 0.1
    experiment = decay_experiment([0, 2], noise_std=0.1)
    for relative in (False, True):
        result = design.evaluate(experiment, {"sample_times": [0, 2]}, [3, 0.5], relative=relative)
        expected = (rows.T @ rows).inverse().diagonal().sqrt()
        assert result.standard_errors.tolist() == approx(expected.tolist())


def test_a_report_compares_with_the_nominal_design_and_reaches_tensorboard(tmp_path):
    problem = michaelis_menten.problem()
    result = design.optimize(**problem, log_dir=tmp_path)
    text = design.report(result, tmp_path, log_dir=tmp_path)

    # The local design for K has points 2000 and 2000 K / (2 K + 2000).
    def root_det(x, half):
        return x * (2000 - x) / (half + x) ** 2

    efficiency = root_det(2000 * 1050 / 4100, 100) / root_det(2000 * 100 / 2200, 100)
    line = next(line for line in text.splitlines() if line.startswith("worst D-efficiency"))
    assert [float(word) for word in line.split()[-2:]] == approx([0.79247, efficiency], abs=2e-3)
    assert (tmp_path / "report.txt").read_text() == text + "\n"
    for name in ("design.png", "comparison.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
    reloaded = design.evaluate(**problem, design=design.load(tmp_path / "design.json"))
    assert reloaded.value == approx(result.value, abs=1e-9)

    events = EventAccumulator(str(tmp_path)).Reload()
    assert sorted(events.Tags()["images"]) == ["design/comparison", "design/design"]
    steps = [event.step for event in events.Scalars("objective/worst_case")]
    assert steps == list(range(result.iterations + 1))
    assert events.Scalars("final/value")[0].value == approx(result.value)


def test_a_users_names_stay_text(tmp_path):
    name = "=$\\nonsense$\x1b[2Jµ"
    experiment = dataclasses.replace(regression(2), inputs={name: design.Free(-1, 1)})
    result = design.optimize(experiment, mmx.Box([1, 1], [2, 2]), parameters=[name, "b"])
    text = design.report(result, tmp_path)
    assert "\x1b" not in text and math.isfinite(result.value)
    with (tmp_path / "schedule.csv").open(encoding="utf-8-sig") as file:
        assert "input =$\\nonsense$\\x1b[2Jµ" in next(csv.reader(file))
    assert list(design.load(tmp_path / "design.json").points) == [name]


def test_no_text_is_clipped_or_overprinted(tmp_path, monkeypatch):
    names = [f"W{index} " + "rate of the very slow uptake " * index for index in range(8)]
    experiment = design.Experiment(
        lambda t, y, u, theta: u[..., :1] - theta * y,
        {name: -1.2345 * 10.0 ** (2 * index - 5) for index, name in enumerate(names)},
        controls={"W" * 90: design.Piecewise(0, 1e-7, switch_times=[1])},
        samples=design.Samples(2),
        horizon=2,
    )
    plan = {"sample_times": [1, 2], "controls": {"W" * 90: {"levels": [0, 1e-7]}}}
    result = design.evaluate(experiment, plan, mmx.Finite([[1] * 8, [2] * 8]), parameters=names)
    assert_report_is_legible(result, tmp_path, monkeypatch)
