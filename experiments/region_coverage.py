"""How often the 95% region of `design.fit` holds the true theta, in simulated data sets.

    python -m experiments.region_coverage [DATA_SETS [WORD]]

An oral dose is fitted as an ODE, from a start that is off by a factor of two. The readings come
from the closed form. WORD picks the cases that have it in their names.
"""

import math
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from scipy.stats import chi2

from torchmmx import design

TRUE, START, DOSE = np.array([0.15, 8, 1]), [0.3, 4, 2], 70
TIMES = np.array([0.5, 1, 2, 6, 24, 36, 72, 120])

# The noise's deviation, the subjects, and the variances of ln theta between them.
CASES = {
    "constant noise of 0.15": (lambda c: 0.15 + 0 * c, 1, None),
    "noise of 5%": (lambda c: 0.05 * c, 1, None),
    "noise of 10%, 32 subjects who vary by 10%": (lambda c: 0.1 * c, 32, [0.01] * 3),
    "noise of 10%, 32 subjects who vary as in warfarin": (lambda c: 0.1 * c, 32, [0.07, 0.02, 0.6]),
}


def model(t, y, u, theta):
    (gut, body), (clearance, volume, ka) = y.unbind(-1), theta.unbind(-1)
    return torch.stack([-ka * gut, ka * gut - clearance / volume * body], -1)


def concentration(clearance, volume, ka):
    k = clearance / volume
    return DOSE * ka / (volume * (ka - k)) * (np.exp(-k * TIMES) - np.exp(-ka * TIMES))


def coverage(noise, subjects, variability, count, file):
    experiment = design.Experiment(
        model,
        {"gut": 0, "body": 0},
        doses=[design.Dose("gut", DOSE)],
        observe=lambda y, theta: y[..., 1] / theta[..., 1],
        responses=["plasma"],
        samples=TIMES,
        horizon=120,
        noise_std=noise,
        subjects=subjects,
        variability=variability,
    )
    random, covered, statuses = np.random.default_rng(0), 0, Counter()
    for _ in range(count):
        lines = ["time,subject,plasma"]
        for subject in range(subjects):
            exact = concentration(*TRUE * np.exp(random.normal(0, np.sqrt(variability or 0), 3)))
            readings = random.normal(exact, noise(exact))
            lines += [f"{t},{subject},{c:.6f}" for t, c in zip(TIMES, readings, strict=True)]
        file.write_text("\n".join(lines))
        fitted = design.fit(experiment, {}, file, START, starts=1)
        miss = fitted.theta.numpy() - TRUE
        covered += miss @ fitted.information.numpy() @ miss <= chi2.ppf(0.95, len(TRUE))
        statuses[fitted.status] += 1
    return covered / count, dict(statuses)


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print(f"{count} data sets: 95% is within ±{200 * math.sqrt(0.95 * 0.05 / count):.1f} by chance")
    with tempfile.TemporaryDirectory() as folder:
        for name, case in CASES.items():
            if "".join(sys.argv[2:]) not in name:
                continue
            share, statuses = coverage(*case, count, Path(folder, "readings.csv"))
            print(f"{share:6.1%}  {name}  {statuses}", flush=True)


if __name__ == "__main__":
    main()
