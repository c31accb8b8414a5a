"""A long equiripple low-pass filter, beside `scipy.signal.remez`.

    python -m experiments.long_filter --taps 201 401 1001

The frequency is continuous, and the solver runs on default settings from a filter of zeros. Both
filters are judged on a grid of 64 points per tap in each band.
"""

import argparse
import time

import numpy as np
import torch
from scipy.signal import remez

import torchmmx as mmx

PASS_EDGE = 0.2  # cycles per sample
TRANSITION = 4  # divided by the taps: a ripple near 3e-4 at any length, where remez converges


def bands(taps: int) -> list[list[float]]:
    """The lower edge, the upper edge and the wanted gain of each band."""
    return [[0, PASS_EDGE, 1], [PASS_EDGE + TRANSITION / taps, 0.5, 0]]


def ripple(cosines: np.ndarray) -> float:
    """The largest error of the filter with these coefficients of cos 2πkf."""
    taps = 2 * len(cosines) - 1
    errors = []
    for low, high, gain in bands(taps):
        points = np.cos(2 * np.pi * np.linspace(low, high, 64 * taps))
        errors.append(np.abs(np.polynomial.chebyshev.chebval(points, cosines) - gain).max())
    return float(max(errors))


def by_remez(taps: int) -> np.ndarray:
    edges = [edge for band in bands(taps) for edge in band[:2]]
    half = remez(taps, edges, [1, 0], grid_density=32, fs=1, maxiter=100)[taps // 2 :]
    return np.r_[half[0], 2 * half[1:]]


def by_torchmmx(taps: int, seed: int, signed: bool, max_time: float | None = None) -> mmx.Result:
    """If `signed`, the error's sign is part of y. Otherwise f is the absolute error."""
    harmonics = 2 * torch.pi * torch.arange(taps // 2 + 1, dtype=torch.float64)

    def f(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        frequency = torch.lerp(y[:, 1], y[:, 2], y[:, 0])
        error = (frequency[:, None] * harmonics).cos() @ x - y[:, 3]
        return y[:, 4] * error if signed else error.abs()

    signs = [mmx.Finite([-1, 1])] if signed else []
    cases = mmx.Product(mmx.Box(0, 1), mmx.Finite(bands(taps)), *signs)
    return mmx.minimax(f, torch.zeros_like(harmonics), cases, seed=seed, max_time=max_time)


def main() -> None:
    parser = argparse.ArgumentParser(description="A long low-pass filter, beside remez.")
    parser.add_argument("--taps", type=int, nargs="+", default=[201, 401, 1001], help="odd")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--abs", action="store_true", help="take |error|, with no sign in Y")
    parser.add_argument("--max-time", type=float, help="seconds for each solve")
    args = parser.parse_args()
    if any(taps < 21 or taps % 2 == 0 for taps in args.taps):
        parser.error("--taps must be odd, and at least 21")
    torch.set_num_threads(1)
    print("| Taps | Seed | Status | Iterations | Ripple / remez's | CPU s | remez, CPU s |")
    print("| --- " * 7 + "|")
    for taps in args.taps:
        start = time.process_time()
        peer = by_remez(taps)
        peer_seconds = time.process_time() - start
        for seed in range(args.seeds):
            start = time.process_time()
            result = by_torchmmx(taps, seed, not args.abs, args.max_time)
            seconds = time.process_time() - start
            ratio = ripple(result.x.numpy()) / ripple(peer)
            print(
                f"| {taps} | {seed} | {result.status} | {result.iterations} | {ratio:.4f} "
                f"| {seconds:.1f} | {peer_seconds:.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
