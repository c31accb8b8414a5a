import json
import math
from pathlib import Path

import pytest
import torch

from torchmmx._cli.results import to_json
from torchmmx.problems import catalog

from .samples import PARABOLA, contents, result_in, write

FIXTURES = Path(__file__).parents[1] / "fixtures"

NETWORK = """\
import torch
import torchmmx as mmx

def problem():
    f = lambda line, y: (line(y)[:, 0] - y[:, 0] ** 2) ** 2
    return {"f": f, "x0": torch.nn.Linear(1, 1).double(), "y": mmx.Box([0], [1])}
"""


def test_list_names_every_problem(cli):
    assert [line.split()[0] for line in cli("list").out.splitlines()] == list(catalog())
    assert "Polak & Tits 1982" in cli("list --sources").out


@pytest.mark.parametrize("method", ["interior-point", "exchange"])
def test_run_writes_the_result_events_and_a_checkpoint(cli, method):
    run = cli(f"run mwp1 --out a/b --method {method} --device cpu")
    assert run.code == 0
    assert "-1.68333" in run.out and "worst case" in run.err
    result = result_in("a/b")
    assert (result["problem"], result["status"]) == ("MWP1", "solved")
    assert result["value"] == pytest.approx(-101 / 60)
    assert result["x"] == pytest.approx([-29 / 60, -19 / 60], abs=1e-3)
    assert Path("a/b/checkpoint.pt").exists() and list(Path("a/b").glob("events.out.*"))


def test_result_json_keeps_its_released_fields(cli):
    cli("run CB2 --out out")
    stored, fresh = json.loads((FIXTURES / "result_v1.json").read_text()), result_in("out")
    assert {key: type(fresh[key]) for key in stored} == {k: type(v) for k, v in stored.items()}
    for key in ("format", "version", "problem", "status", "value"):
        assert fresh[key] == pytest.approx(stored[key])


def test_json_has_null_for_numbers_that_are_not_finite():
    document = {"value": math.nan, "x": torch.tensor([1, -math.inf])}
    assert json.loads(to_json(document)) == {"value": None, "x": [1, None]}


def test_a_run_without_success_exits_1_and_still_writes(cli):
    run = cli("run Wong1 --out out --max-iter 2 --verbose")
    assert run.code == 1
    assert "kkt error" in run.out and "--resume" in run.out
    assert (result_in("out")["status"], result_in("out")["iterations"]) == ("iteration_limit", 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_a_users_file_runs_however_it_was_saved(cli, encoding):
    Path("mine.py").write_text(PARABOLA, encoding=encoding, newline="\r\n")
    assert cli("run mine.py").code == 0
    assert result_in("runs/mine")["value"] == pytest.approx(1)


def test_a_file_may_import_its_neighbour_and_ask_for_maximin(cli):
    Path("lab").mkdir()
    write(PARABOLA, "lab/neighbour_of_mine.py")
    write(
        "import neighbour_of_mine as n\n"
        "problem = lambda: n.problem() | {'f': lambda x, y: -n.f(x, y), 'maximize': True}",
        "lab/mine.py",
    )
    assert cli("run lab/mine.py --out out").code == 0
    assert result_in("out")["value"] == pytest.approx(-1)


def test_a_module_is_stored_beside_the_result(cli):
    write(NETWORK)
    assert cli("run mine.py --out out").code == 0
    assert "x" not in result_in("out")
    for path in (Path("out", result_in("out")["solution_file"]), FIXTURES / "solution_v1.pt"):
        solution = torch.load(path, weights_only=True)
        assert (solution["format"], solution["version"]) == ("torchmmx.solution", 1)
        line = torch.nn.Linear(1, 1)
        line.load_state_dict(solution["x"])
        # Chebyshev's line through t² on [0, 1].
        assert [line.weight.item(), line.bias.item()] == pytest.approx([1, -1 / 8], abs=1e-4)


def test_a_large_x_is_stored_beside_the_result(cli):
    write(PARABOLA.replace("torch.tensor([5.0])", "torch.full((20_000,), 5.0)"))
    cli("run mine.py --out out --max-iter 1")
    assert "x" not in result_in("out")
    assert torch.load("out/solution.pt", weights_only=True)["x"].shape == (20_000,)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("run yaest", "Did you mean yeast?"),
        ("run absent.py", "no problem file absent.py"),
        ("run CB2 --max-iter -1", "at least 0"),
        ("run CB2 --max-time nan", "positive number"),
        ("run CB2 --engine collocation", "--engine is for experiment designs"),
        ("run CB2 --device gpu", "is no device"),
        ("run CB2 --device cuda:999", "--device cuda:999"),
        ("run CB2 --resume --overwrite", "not allowed"),
        ("evaluate CB2 design.json", "not one"),
        ("evaluate yeast absent.json", "absent.json"),
    ],
)
def test_a_wrong_call_exits_2_and_leaves_no_run(cli, line, cause):
    run = cli(line)
    assert run.code == 2 and cause in run.err
    assert not list(Path("runs").glob("*"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("def problem(:", "SyntaxError"),
        ("x = 1", "must define problem()"),
        ("def problem(): pass", "must return a dict"),
        ("def problem():\n    return 1 / 0", "division by zero (mine.py, line 2)"),
        ("def problem(): return {'f': abs}", "lacks x0, y"),
        (PARABOLA.replace("[0], [2]", "[2], [0]"), "reversed"),
        (PARABOLA.replace('{"f"', '{"bonds": 1, "f"'), "bonds"),
        (PARABOLA.replace("** 2 ", "** 'two' "), "(mine.py, line 5)"),
        ("raise ValueError('\\x1b[2J')", "\\x1b[2J"),
    ],
)
def test_a_faulty_file_is_told_why(cli, text, cause):
    write(text)
    run = cli("run mine.py --out out")
    assert run.code == 2 and cause in run.err
    assert not Path("out").exists()


def test_cuda_without_one_is_refused(cli, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    run = cli("run yeast --device cuda")
    assert run.code == 2 and "finds no CUDA device" in run.err


@pytest.mark.parametrize("problem", ["CB2", "yeast", "mine.py"])
def test_float64_on_mps_is_refused(cli, monkeypatch, problem):
    monkeypatch.setattr(torch.mps, "is_available", lambda: True, raising=False)
    monkeypatch.setattr(torch.mps, "device_count", lambda: 1)
    write(NETWORK)
    run = cli(f"run {problem} --device mps")
    assert run.code == 2 and "float64" in run.err


def test_a_design_is_written_and_can_be_scored_again(cli):
    assert cli("run box-lucas --out out --engine collocation --starts 1").code == 0
    assert Path("out/design.png").read_bytes().startswith(b"\x89PNG")
    scored = cli("evaluate box-lucas out/design.json --json")
    assert scored.code == 0
    assert json.loads(scored.out)["value"] == pytest.approx(result_in("out")["value"], abs=1e-4)

    design = json.loads(Path("out/design.json").read_text())
    design["sample_times"][-1] = 1000
    write(json.dumps(design), "late.json")
    scored = cli("evaluate box-lucas late.json")
    assert scored.code == 1 and "horizon" in scored.out


def test_overwrite_keeps_the_earlier_run_if_the_solver_refuses_the_new_one(cli):
    assert cli("run CB2 --out out").code == 0
    before = contents("out")
    Path("reversed.py").write_text(
        "from torchmmx.problems import catalog\n"
        "problem = lambda: catalog()['CB2'].problem() | {'bounds': (1, 0)}\n"
    )
    run = cli("run reversed.py --out out --overwrite")
    assert run.code == 2 and "reversed" in run.err
    assert contents("out") == before


def test_certify_puts_the_bounds_in_the_result_and_the_events(cli):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    run = cli("run mwp1 --certify --out proved")
    proof = result_in("proved")["certificate"]
    assert run.code == 0 and "<= worst case <=" in run.out and proof["tight"]
    assert [proof["lower"], proof["upper"]] == pytest.approx([-101 / 60] * 2, abs=2e-6)
    (upper,) = EventAccumulator("proved").Reload().Scalars("certificate/upper")
    assert upper.value == pytest.approx(proof["upper"])
    refused = cli("run box-lucas --certify")
    assert refused.code == 2 and "is an experiment design" in refused.err
