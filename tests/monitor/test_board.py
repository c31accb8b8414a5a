import io
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import (
    parse_experiment_plugin_data,
    parse_session_start_info_plugin_data,
)
from tensorboard.util.tensor_util import make_ndarray
from torch.utils.tensorboard import SummaryWriter

import torchmmx as mmx
from torchmmx import design
from torchmmx.problems import catalog


def solve(name, **options):
    return mmx.minimax(**catalog()[name].problem(), **options)


def read(folder):
    """The events as TensorBoard's own reader keeps them."""
    return EventAccumulator(str(folder), size_guidance={"tensors": 0}).Reload()


def curve(events, tag):
    return [(event.step, make_ndarray(event.tensor_proto).item()) for event in events.Tensors(tag)]


def test_curves_settings_and_final_figures_share_one_run(tmp_path):
    result = solve("HS071", log_dir=tmp_path, seed=7)
    assert len(list(tmp_path.iterdir())) == 1
    events = read(tmp_path)
    for tag, field in {
        "objective/worst_case": "value",
        "objective/maximizers": "maximizers",
        "convergence/kkt_error": "kkt_error",
        "convergence/violation": "violation",
        "parameters/barrier": "barrier",
        "parameters/penalty": "penalty",
        "steps/primal": "primal_step",
        "steps/dual": "dual_step",
    }.items():
        expected = [(r.iteration, pytest.approx(getattr(r, field))) for r in result.history]
        assert curve(events, tag) == expected
    assert curve(events, "final/value")[0][1] == pytest.approx(17.0140173)
    (start,) = [c for t, c in events.PluginTagToContent("hparams").items() if "start" in t]
    assert parse_session_start_info_plugin_data(start).hparams["seed"].number_value == 7
    assert events.PluginTagToContent("custom_scalars")


def test_members_of_a_small_finite_set_get_curves(tmp_path):
    solve("CB2", log_dir=tmp_path)
    last = [curve(read(tmp_path), f"members/{i}")[-1][1] for i in range(3)]
    assert last == pytest.approx([1.9522245, 1.9522245, 1.5740777], rel=1e-5)


@pytest.mark.parametrize("name", ["MWP1", "MAD6"])
def test_other_sets_get_no_member_curves(tmp_path, name):
    solve(name, log_dir=tmp_path, max_iter=2)
    assert not [tag for tag in read(tmp_path).Tags()["tensors"] if tag.startswith("members")]


def test_steps_lost_in_a_crash_are_not_shown_twice(tmp_path):
    options = {"log_dir": tmp_path / "log", "checkpoint": tmp_path / "checkpoint.pt"}
    solve("Wong1", max_iter=2, **options)
    shutil.copy(options["checkpoint"], tmp_path / "early.pt")
    solve("Wong1", max_iter=5, **options)
    shutil.copy(tmp_path / "early.pt", options["checkpoint"])
    result = solve("Wong1", **options)
    events = read(options["log_dir"])
    steps = [step for step, _ in curve(events, "objective/worst_case")]
    assert steps == [record.iteration for record in result.history]
    assert [value for _, value in curve(events, "final/success")] == [1]


def test_a_callers_writer_is_used_and_left_open(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        result = solve("CB2", log_dir=writer)
        writer.add_scalar("mine", 3.0, 0)
    assert len(list(tmp_path.iterdir())) == 1  # a closed writer would have opened a second file
    events = read(tmp_path)
    assert curve(events, "mine") == [(0, 3.0)]
    assert len(curve(events, "objective/worst_case")) == len(result.history)


def test_a_wrong_log_dir_is_refused():
    with pytest.raises(TypeError, match="log_dir"):
        solve("CB2", log_dir=3)


def table(folder):
    """The columns that a run declares to HParams, and its row."""
    content = read(folder).PluginTagToContent("hparams")
    columns = parse_experiment_plugin_data(content["_hparams_/experiment"]).hparam_infos
    row = parse_session_start_info_plugin_data(content["_hparams_/session_start_info"]).hparams
    return {column.name: column.type for column in columns}, row


def test_hparams_shows_the_settings_and_status_of_the_last_call(tmp_path):
    files = {"log_dir": tmp_path, "checkpoint": tmp_path / "run.pt"}
    solve("CB2", **files, tol=1e-3, max_iter=2)
    solve("CB2", **files, tol=1e-9)
    row = table(tmp_path)[1]
    assert (row["tol"].number_value, row["status"].string_value) == (1e-9, "solved")


def test_every_kind_of_run_declares_the_same_columns(tmp_path):
    solve("CB2", log_dir=tmp_path / "solver", max_iter=0)
    design.optimize(**catalog()["box-lucas"].problem(), log_dir=tmp_path / "design", max_iter=0)
    assert table(tmp_path / "solver")[0] == table(tmp_path / "design")[0]


def test_a_new_run_sets_the_old_curves_aside_and_leaves_the_users_own(tmp_path):
    solve("CB2", log_dir=tmp_path, max_iter=2)
    (old,) = (path.read_bytes() for path in tmp_path.iterdir())
    with SummaryWriter(tmp_path, filename_suffix=".mine") as writer:
        writer.add_scalar("mine", 3.0, 0)
    solve("MWP1", log_dir=tmp_path, max_iter=1)
    assert not [tag for tag in read(tmp_path).Tags()["tensors"] if tag.startswith("members")]
    assert [path.read_bytes() for path in tmp_path.glob("replaced.*")] == [old]
    assert len(list(tmp_path.glob("events.out.tfevents.*.mine"))) == 1


def test_the_events_of_a_certified_run_are_withdrawn_like_any_others(tmp_path):
    events, x0 = tmp_path / "events", torch.ones(1, dtype=torch.float64)
    problem = {"f": lambda x, y: (x - y).square().sum(1), "x0": x0, "y": mmx.Box(0, 1)}
    for certify in (True, False):
        mmx.minimax(**problem, certify=certify, log_dir=events, checkpoint=tmp_path / "run.pt")
        assert ("certificate/upper" in read(events).Tags()["tensors"]) == certify
    mmx.minimax(**problem, certify=True, log_dir=events)
    mmx.minimax(**problem, max_iter=0, log_dir=events)
    assert "certificate/upper" not in read(events).Tags()["tensors"]
    assert table(events)[1]["status"].string_value == "iteration_limit"


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_the_worst_cases_are_drawn_and_written_out(dim, tmp_path):
    x0, box = torch.zeros(1, dtype=torch.float64), mmx.Box([0] * dim, 2)
    result = mmx.minimax(lambda x, y: (x - 1).square() + y.sum(1), x0, box, log_dir=tmp_path)
    events = read(tmp_path)
    text = curve(events, "final/outcome/text_summary")[0][1].decode()
    assert f"solved: {result.message}" in text and "1.0000  " + ", ".join("2" * dim) in text
    assert curve(events, f"worst_y/{dim - 1}")[-1][1] == 2
    png = events.Tensors("objective/worst_cases")[-1].tensor_proto.string_val[-1]
    pixels = np.array(Image.open(io.BytesIO(png)).convert("RGB"))
    rows, columns = (pixels == (0xD6, 0x27, 0x28)).all(2).nonzero()
    # The star is in the upper right corner, where the sum is largest.
    assert (dim > 2 and not len(rows)) or (rows.max() < 100 and columns.min() > 400)
