"""The yeast criterion without torch."""

import numpy as np
from scipy.integrate import solve_ivp


def radau_logdet(plan, theta):
    """ln det M by SciPy, with sensitivity equations derived by hand."""
    a, k, c, d = theta

    def rates(t, z, u1, u2):
        (x, s), sensitivity = z[:2], z[2:].reshape(2, 4)
        r, slope = a * s / (k + s), a * k / (k + s) ** 2
        by_state = np.array([[r - u1 - d, slope * x], [-r / c, -slope * x / c - u1]])
        by_rate = np.outer([x, -x / c], [r / a, -r / (k + s), 0, 0])
        by_theta = by_rate + np.array([[0, 0, 0, -x], [0, 0, r * x / c**2, 0]])
        state = [(r - u1 - d) * x, -r * x / c + u1 * (u2 - s)]
        return np.r_[state, (by_state @ sensitivity + by_theta).ravel()]

    controls = [{key: np.array(v) for key, v in plan["controls"][n].items()} for n in ("u1", "u2")]
    events = sorted({*plan["sample_times"], *(t for u in controls for t in u["switch_times"])})
    z, matrix = np.r_[plan["initial"]["y1"], 0.01, np.zeros(8)], np.zeros((4, 4))
    for begin, end in zip([0, *events], events, strict=False):
        u = [p["levels"][np.searchsorted(p["switch_times"], (begin + end) / 2)] for p in controls]
        z = solve_ivp(rates, (begin, end), z, "Radau", args=u, rtol=1e-7, atol=1e-10).y[:, -1]
        matrix += (end in plan["sample_times"]) * z[2:].reshape(2, 4).T @ z[2:].reshape(2, 4) / 0.04
    return np.linalg.slogdet(matrix)[1]
