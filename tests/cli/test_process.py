"""What the command does to its process: threads, the garbage collector and imports."""

import gc
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torchmmx._cli.devices import THREAD_VARIABLES

from .samples import PARABOLA, write

SPY = """
from pathlib import Path
plain = problem
def problem():
    note = lambda record: Path("threads").write_text(str(torch.get_num_threads()))
    return plain() | {"callbacks": [note]}
"""


@pytest.fixture
def two_threads(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("text", "variable", "expected"),
    [
        (PARABOLA, None, 1),
        (PARABOLA, "OMP_NUM_THREADS", 2),
        (PARABOLA, "MKL_NUM_THREADS", 2),
        (PARABOLA + "torch.set_num_threads(2)", None, 2),
        (PARABOLA + "torch.set_num_threads(3)", None, 3),
        (PARABOLA.replace("torch.tensor([5.0])", "torch.ones(20_000)"), None, 2),
    ],
    ids=["small", "OMP", "MKL", "file asks for the default", "file", "large"],
)
def test_threads_are_picked_unless_the_user_has(
    cli, two_threads, monkeypatch, text, variable, expected
):
    if variable:
        monkeypatch.setenv(variable, "2")
    write(text + SPY)
    state = torch.set_num_threads, gc.get_threshold(), gc.get_freeze_count()
    cli("run mine.py --max-iter 0")
    assert int(Path("threads").read_text()) == expected
    assert torch.get_num_threads() == 2
    assert (torch.set_num_threads, gc.get_threshold(), gc.get_freeze_count()) == state


@pytest.mark.parametrize(
    ("call", "word"), [("run --help", "compiled"), ("list --sources", "HS071")]
)
def test_help_and_list_do_not_wait_for_torch(cli, call, word):
    command = [sys.executable, "-X", "importtime", "-m", "torchmmx", *call.split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert word in done.stdout and "argparse" in imported and "torch" not in imported
