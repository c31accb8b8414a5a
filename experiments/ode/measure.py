"""Time and peak memory of a command or a job, each in a process of its own. Linux only."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Cost(NamedTuple):
    wall: float
    cpu: float  # with that of the processes it waited for, such as a C compiler
    peak_mib: float


def python(*arguments, one_thread=True):
    """What a whole Python process prints and costs, from its start to its exit.

    A child's peak memory starts at its parent's, so the caller should import nothing large.
    """
    command, began = [sys.executable, *map(str, arguments)], time.perf_counter()
    unset = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    environment = unset | ONE_THREAD if one_thread else unset
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        child = subprocess.Popen(command, stdout=out, stderr=err, env=environment)
        _, status, usage = os.wait4(child.pid, 0)
        wall, child.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        out.seek(0)
        err.seek(0)
        if child.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{(out.read() + err.read()).decode()}")
        cost = Cost(wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
        return out.read().decode(), cost


def alone(job, *arguments):
    """job(*arguments), from a fresh single-threaded process."""
    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def peak_mib():
    """Of this process alone: getrusage would count its parent's too."""
    status = Path("/proc/self/status").read_text(encoding="utf-8")
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
