"""Run the device tests and the comparison with the CPU on a GPU, and write a report to send in.

make test-gpu
"""

import argparse
import platform
import subprocess
import sys
from pathlib import Path

import torch

import torchmmx

ROOT = Path(__file__).parents[1]


def machine():
    gpus = [torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())]
    return (
        f"torchmmx {torchmmx.__version__}, torch {torch.__version__}, CUDA {torch.version.cuda}\n"
        f"Python {platform.python_version()} on {platform.platform()}\n"
        f"GPUs: {', '.join(gpus) or 'none'}\n"
    )


def section(title, *arguments):
    """The text of one part of the report, and whether that part passed."""
    print(f"{title} ...", flush=True)
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-m", *arguments],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    )
    verdict = "FAILED" if done.returncode else "passed"
    output = done.stdout.replace(str(ROOT), ".").replace(str(Path.home()), "~")
    return f"\n== {title}: {verdict}\n{output}", not done.returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--out", type=Path, default=Path("gpu-report.txt"))
    options = parser.parse_args()
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} sees no CUDA device, so there is nothing to test")
    parts = {
        "Device tests": ("pytest", "-q", "--tb=short", "-k", options.device),
        "Against the CPU": ("experiments.cpu_against_gpu", "--device", options.device),
    }
    report, passed = machine(), True
    for title, arguments in parts.items():
        text, ok = section(title, *arguments)
        report, passed = report + text, passed and ok
        options.out.write_text(report, encoding="utf-8")
    print(f"{'All passed' if passed else 'Something failed'}. Please send us {options.out}.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
