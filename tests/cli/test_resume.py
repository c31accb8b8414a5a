import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from torchmmx._cli.folder import claim

from .samples import PARABOLA, contents, result_in, write

FIXTURES = Path(__file__).parents[1] / "fixtures"

# Starts at random, and kills itself at the call of f that the environment names.
MORTAL = """\
import itertools, os, signal, torch
from torchmmx.problems import catalog

def problem():
    wong, calls = catalog()["Wong1"].problem(), itertools.count(1)
    def f(x, y):
        if str(next(calls)) == os.environ.get("FATAL_CALL"):
            os.kill(os.getpid(), signal.SIGKILL)
        return wong["f"](x, y)
    return wong | {"f": f, "x0": torch.rand(7).double()}
"""


def outcome(folder):
    return {key: result_in(folder)[key] for key in ("x", "value", "iterations", "status")}


def test_an_earlier_run_is_replaced_only_when_asked(cli):
    cli("run CB2 --out out")
    write("mine", "out/notes.txt")
    before = contents("out")
    run = cli("run PT --out out")
    assert run.code == 2 and "--overwrite" in run.err
    write("def problem(): return {}")
    assert cli("run mine.py --out out --overwrite").code == 2
    assert contents("out") == before

    assert cli("run PT --out out --overwrite").code == 0
    assert result_in("out")["problem"] == "PT"
    assert len(list(Path("out").glob("events.*"))) == 1
    assert Path("out/notes.txt").read_text() == "mine"


def test_without_out_each_run_gets_a_folder_and_resume_takes_the_latest(cli):
    assert cli("run Wong1 --max-iter 1").code == cli("run Wong1 --max-iter 2").code == 1
    assert cli("run Wong1 --resume").code == 0
    assert result_in("runs/Wong1")["iterations"] == 1
    assert result_in("runs/Wong1.2")["status"] == "solved"


def test_a_start_that_failed_does_not_block_the_folder(cli):
    Path("out").mkdir()
    write(PARABOLA.replace("[5.0]", "[float('nan')]"))
    assert cli("run mine.py --out out").code == 2
    write(PARABOLA)
    assert cli("run mine.py --out out").code == 0


def test_resume_remembers_the_flags_and_refuses_others(cli):
    cli("run MWP3 --out whole --seed 3")
    cli("run MWP3 --out parts --seed 3 --max-iter 2")
    before = contents("parts")
    for line, cause in [("MWP3 --seed 4", "has --seed 3"), ("MWP1", "another problem")]:
        run = cli(f"run {line} --out parts --resume")
        assert run.code == 2 and cause in run.err
    assert contents("parts") == before
    for _ in range(2):
        assert cli("run MWP3 --out parts --resume").code == 0
        assert outcome("parts") == outcome("whole")


def test_released_run_settings_are_read(cli):
    Path("out").mkdir()
    shutil.copy(FIXTURES / "run_settings_v1.json", "out/run-settings.json")
    assert cli("run CB2 --out out --resume").code == 0
    assert result_in("out")["settings"] == {"seed": 3, "method": "exchange"}


@pytest.mark.parametrize("name", ["checkpoint.pt", "run-settings.json"])
def test_a_truncated_file_is_refused_and_left_as_it_is(cli, name):
    cli("run Wong1 --out out --max-iter 2")
    os.truncate(f"out/{name}", 40)
    before = contents("out")
    run = cli("run Wong1 --out out --resume")
    assert run.code == 2 and name in run.err
    assert contents("out") == before


def test_resume_does_not_replace_results_that_have_no_checkpoint(cli):
    cli("run CB2 --out out")
    os.remove("out/checkpoint.pt")
    before = contents("out")
    assert cli("run CB2 --out out --resume").code == 2
    assert contents("out") == before


def test_two_runs_cannot_share_a_folder(cli):
    with ExitStack() as first_run:
        claim(Path("out"), "CB2", False, first_run)
        run = cli("run CB2 --out out --resume")
    assert run.code == 2 and "another run is writing" in run.err


@pytest.mark.parametrize("fatal_call", [1, 9])
def test_a_killed_run_resumes_to_the_same_bits(cli, fatal_call):
    write(MORTAL)
    killed = subprocess.run(
        [sys.executable, "-m", "torchmmx", "run", "mine.py", "--out", "killed", "--seed", "5"],
        env=os.environ | {"FATAL_CALL": str(fatal_call)},
        timeout=300,
    )
    assert killed.returncode == -signal.SIGKILL
    assert cli("run mine.py --out killed --resume").code == 0
    cli("run mine.py --out whole --seed 5")
    assert outcome("killed") == outcome("whole")


def test_a_run_killed_before_it_made_its_folder_resumes(cli):
    run = cli("run CB2 --out out --resume")
    assert run.code == 0 and "starts from the beginning" in run.err
