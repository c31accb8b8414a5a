"""Solve a bundled design problem on one thread, and check yeast's worst cases with SciPy's Radau.

python -m experiments.designs yeast --engine collocation --seeds 0 1 2 [--starts 6] [--out DIR]
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import torch

from tests.design.scipy_yeast import radau_logdet
from torchmmx import design
from torchmmx.problems import catalog


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem")
    parser.add_argument("--engine")
    parser.add_argument("--starts", type=int)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--out", type=Path, help="a folder in which to keep the designs")
    options = parser.parse_args()
    torch.set_num_threads(1)
    settings = {name: value for name in ("engine", "starts") if (value := getattr(options, name))}
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.out or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for seed in options.seeds:
            arguments = catalog()[options.problem].problem() | settings
            began = time.process_time()
            result = design.optimize(**arguments, seed=seed)
            seconds = time.process_time() - began
            path = folder / f"{options.problem}-{seed}.json"
            design.save(result.design, path)
            line = f"seed {seed}: {result.value:.6f}, {result.status}, {seconds:.1f} s of CPU"
            if options.problem.startswith("yeast"):
                plan = json.loads(path.read_text(encoding="utf-8"))
                check = min(radau_logdet(plan, theta) for theta in result.maximizers.tolist())
                line += f"; Radau gives {check:.6f} at those worst cases"
            print(line, flush=True)


if __name__ == "__main__":
    main()
