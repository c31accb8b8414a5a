"""`design.fit` on NIST's 27 certified nonlinear regressions, from both starts, beside SciPy.

    python -m experiments.nist_fits FOLDER

FOLDER holds the .dat files of NIST's Statistical Reference Datasets, as does NIST_STRD in lmfit's
source distribution. The figures are correct digits, of the worst parameter or standard error.
"""

import math
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import atan, cos, exp, sin

from torchmmx import design

DIGITS = 11  # that NIST certifies
ENOUGH = 4


def rational(degree):
    def model(x, *b):
        above = sum(b[k] * x**k for k in range(degree + 1))
        return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))

    return model


def enso(x, level, a, b, second, c, d, third, e, f):
    waves = (12, a, b), (second, c, d), (third, e, f)
    turn = 2 * math.pi * x
    return level + sum(u * cos(turn / period) + v * sin(turn / period) for period, u, v in waves)


def gauss(x, a, k, b, u, s, c, v, t):
    return a * exp(-k * x) + b * exp(-(((x - u) / s) ** 2)) + c * exp(-(((x - v) / t) ** 2))


MODELS = {
    "Bennett": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": lambda x, a, b: a * (1 - exp(-b * x)),
    "Chwirut": lambda x, a, b, c: exp(-a * x) / (b + c * x),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": enso,
    "Eckerle": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss": gauss,
    "Hahn": rational(3),
    "Kirby": rational(2),
    "Lanczos": lambda x, *b: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-x * d) + c * exp(-x * e),
    "Misra1a": lambda x, a, b: a * (1 - exp(-b * x)),
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, z, a, b, c: a - b * x * exp(-c * z),  # of ln y
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman": lambda x, a, b, c, d: a - b * x - atan(c / (x - d)) / math.pi,
    "Thurber": rational(3),
}


def digits(found, certified):
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return min(DIGITS, max(0, -math.log10(error + 1e-300))) if math.isfinite(error) else 0


def compare(path, folder):
    """For each start: our status, digits of theta and of its errors, and SciPy's of theta."""
    text = path.read_text()
    *starts, theta, errors = np.loadtxt(re.findall(r"^ *b\d+ = (.*)", text, re.M)).T
    noise = float(re.search(r"Residual Standard Deviation: *(\S+)", text)[1])
    data = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])
    if path.stem == "Nelson":
        data[:, 0] = np.log(data[:, 0])
    formula = next(model for name, model in MODELS.items() if path.stem.startswith(name))
    inputs = {f"x{k}": design.Free(x.min(), x.max()) for k, x in enumerate(data.T[1:])}
    experiment = design.StaticExperiment(
        lambda x, b: formula(*x.unbind(-1), *b.unbind(-1)), inputs, points=1, noise_std=noise
    )
    file, table = Path(folder, "readings.csv"), torch.tensor(data)
    np.savetxt(file, data, delimiter=",", header=",".join(["response", *inputs]), comments="")

    def residuals(b):
        return experiment.model(table[:, 1:], b) - table[:, 0]

    def jacobian(b):
        copies = torch.tensor(b).repeat(len(table), 1).requires_grad_()
        return torch.autograd.grad(residuals(copies).sum(), copies)[0].numpy()

    for start in starts:
        fitted = design.fit(experiment, {}, file, start)
        peer = least_squares(
            lambda b: residuals(torch.tensor(b)).numpy(),
            start,
            jacobian,
            **{"method": "lm", "x_scale": "jac", "max_nfev": 2000},
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
        )
        ours = digits(fitted.theta.numpy(), theta), digits(fitted.standard_errors.numpy(), errors)
        yield fitted.status, *ours, digits(peer.x, theta)


def main():
    rows, began = [], time.process_time()
    print(f"{'problem':10} start {'status':13} theta errors SciPy")
    with tempfile.TemporaryDirectory() as folder:
        for path in sorted(Path(sys.argv[1]).glob("*.dat")):
            for number, (status, *figures) in enumerate(compare(path, folder), 1):
                rows.append(figures)
                print(f"{path.stem:10} {number:5} {status:13}", *(f"{f:5.1f}" for f in figures))
    for name, column in zip(("theta", "errors", "SciPy"), np.array(rows).T, strict=True):
        right = f"{(column >= ENOUGH).sum()} of {len(rows)} with {ENOUGH} digits or more"
        print(f"{name}: {right}; least {column.min():.1f}, median {np.median(column):.1f}")
    print(f"{time.process_time() - began:.0f} s of CPU")


if __name__ == "__main__":
    main()
