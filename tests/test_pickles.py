"""Pickles of the released version load, and new ones name only public modules."""

import pickle
import subprocess
import sys
from pathlib import Path

from pytest import approx

import torchmmx as mmx
from torchmmx import design

RELEASED = Path(__file__).parent / "fixtures" / "objects_v1.pickle"


def test_released_pickles_load_whole():
    stored = pickle.loads(RELEASED.read_bytes())
    chosen, static, result = stored["design"], stored["static"], stored["result"]
    assert isinstance(chosen, design.Design) and chosen.sample_times.tolist() == [1, 2.5]
    assert chosen.controls["u"]["switch_times"].tolist() == [2] and chosen.horizon == 4
    assert isinstance(static, design.StaticDesign) and static.counts(4).tolist() == [1, 3]
    assert isinstance(result, mmx.Result) and result.success and result.x.item() == approx(2)
    assert result.history[-1].value == approx(1)
    assert stored["samples"] == design.Samples(3, (1, None))


def test_a_program_that_imported_nothing_loads_them_and_writes_public_names():
    program = (
        "import pickle, sys; stored = pickle.load(open(sys.argv[1], 'rb')); "
        "sys.stdout.buffer.write(pickle.dumps(stored))"
    )
    again = subprocess.check_output([sys.executable, "-c", program, RELEASED])
    assert b"torchmmx._" not in again and b"design._" not in again
    assert pickle.loads(again)["result"].status == "solved"
