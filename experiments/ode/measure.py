"""CPU time and peak memory of a job in a process of its own, and where its time goes."""

import multiprocessing
import os
import resource
import signal
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

# A sample belongs to the first row that matches any frame of its stack.
STAGES = {
    "imports and tracing": ("<frozen importlib._bootstrap>", "Field._program"),
    "sequential first guesses": ("march",),
    "gradients": ("AtEdges.backward",),
    "Newton sweeps on the states": ("Newton._settle",),
    "sensitivities and error estimates": ("Newton._finish",),
    "meshes, warm starts and checks": ("Engine.solve",),
}
ELSEWHERE = "solver, criterion and schedules"


def cpu_seconds():
    """Of this process and of those it has waited for, such as a C compiler."""
    return sum(os.times()[:4])


def _measured(job, arguments):
    result = job(*arguments)
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def alone(job, *arguments):
    """(job(*arguments), peak MiB), from a fresh single-threaded process."""
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, job, arguments).result()


@contextmanager
def seconds_by_stage():
    """Samples the stack, which unlike a tracing profiler does not slow small calls."""
    seconds, last = Counter(), time.process_time()

    def sample(_, frame):
        nonlocal last
        names = set()
        while frame is not None:
            names |= {frame.f_code.co_qualname, frame.f_code.co_filename}
            frame = frame.f_back
        stage = next((s for s, marks in STAGES.items() if names.intersection(marks)), ELSEWHERE)
        now = time.process_time()
        seconds[stage] += now - last
        last = now

    previous = signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.02, 0.02)
    try:
        yield seconds
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
