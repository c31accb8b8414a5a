"""Kill `torchmmx run` with SIGKILL at random moments, resume it, and compare with an unbroken run.

    python -m experiments.kill_and_resume [--kills 20] [yeast --max-iter 40 ...]

Each kill comes a random time after the process has shown a new checkpoint, or, every fourth time,
during its start-up, so that the kills spread over the whole run.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch


def start(arguments, folder):
    command = [sys.executable, "-m", "torchmmx", "run", *arguments, "--out", folder, "--resume"]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def saved_iterations(data):
    """The records of all the solves that a checkpoint holds."""
    if isinstance(data, dict):
        return sum(len(v) if k == "history" else saved_iterations(v) for k, v in data.items())
    return 0


def outcome(folder):
    result = json.loads((folder / "result.json").read_text())
    design = folder / "design.json"
    return result["value"], result["iterations"], design.read_bytes() if design.exists() else None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=20)
    options, arguments = parser.parse_known_args()
    arguments = arguments or ["yeast", "--starts", "1", "--max-iter", "60"]
    rng, progress = random.Random(0), []
    with tempfile.TemporaryDirectory() as temporary:
        whole, broken = Path(temporary) / "whole", Path(temporary) / "broken"
        start(arguments, whole).wait()
        checkpoint = broken / "checkpoint.pt"

        def stamp():
            return checkpoint.exists() and checkpoint.stat().st_mtime_ns

        for kill in range(options.kills):
            process, before = start(arguments, broken), stamp()
            while kill % 4 and stamp() == before and process.poll() is None:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 1.5 if kill % 4 else 5))
            if process.poll() is not None:
                sys.exit(f"the run ended after {kill} kills: raise --max-iter")
            process.kill()
            process.wait()
            saved = torch.load(checkpoint, weights_only=True) if checkpoint.exists() else {}
            progress.append(saved_iterations(saved))
        start(arguments, broken).wait()
        same, onward = outcome(broken) == outcome(whole), progress == sorted(progress)
        print(f"records saved at each kill: {progress}\nvalue and iterations: {outcome(whole)[:2]}")
        print(f"bit-identical: {same}; never started over: {onward}")
    sys.exit(not (same and onward))


if __name__ == "__main__":
    main()
