"""Two real processes on loopback, given the environment that torchrun gives them."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from .samples import result_in, write

MORTAL = """\
import os, signal
from torchmmx.problems import catalog

def problem():
    def die(record):
        if record.iteration == 3 and os.environ.get("RANK") == os.environ.get("FATAL_RANK", ""):
            os.kill(os.getpid(), signal.SIGKILL)
    return catalog()["MWP3"].problem() | {"callbacks": [die]}
"""


def two_ranks(line, **environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "torchmmx", *line.split()],
            env=os.environ | environment | {"RANK": str(rank)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        printed = [rank.communicate(timeout=300)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    return [rank.returncode for rank in ranks], printed


def test_a_dead_rank_ends_the_other_and_the_resumed_run_gives_the_one_rank_answer(cli):
    write(MORTAL)
    assert two_ranks("run mine.py", FATAL_RANK="1")[0] == [1, -signal.SIGKILL]
    codes, printed = two_ranks("run mine.py --resume")
    assert codes == [0, 0]
    assert "solved" in printed[0] and printed[1] == ""
    assert os.listdir("runs") == ["mine"]
    assert len(list(Path("runs/mine").glob("events.*"))) == 2  # one for each invocation

    cli("run mine.py --out alone")
    for key in ("x", "value"):
        assert result_in("runs/mine")[key] == pytest.approx(result_in("alone")[key], abs=1e-8)
