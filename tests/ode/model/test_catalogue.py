"""A seeded part of torch's catalogue of operations, through the tracer and the kernel."""

import subprocess
import sys
from pathlib import Path

import pytest


def test_no_operation_is_traced_wrongly():
    """In a process of its own, since importing the catalogue changes torch's global state."""
    pytest.importorskip("expecttest")
    command = [sys.executable, "-m", "experiments.ode.catalogue"]
    command += ["--share", "0.02", "--samples", "1", "--compiled", "0.1"]
    run = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    rows = [line.strip("| ").split(" | ") for line in run.stdout.splitlines()]
    right = {row[0]: row[1] for row in rows if len(row) > 1}
    assert all(int(right[way]) > 0 for way in ("program", "terms", "kernel"))
