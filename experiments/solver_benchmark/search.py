"""The peers' inner search, and the judge's: score a sample, then polish a spread of the best."""

import itertools

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.stats import qmc

SEPARATION = 0.1  # between two starts, as a share of the box's side
SAME_POINT = 1e-5
FACE_SHARE = 0.1  # of each coordinate's samples, on each of its two bounds


class BoxSearch:
    """With ``together``, one L-BFGS-B run polishes all starts, in one call of f per step."""

    def __init__(self, y_bounds, samples=512, starts=8, together=True, seed=0):
        self._lower, self._upper = y_bounds
        self._starts, self._together = starts, together
        dimension = len(self._lower)
        sobol = qmc.Sobol(dimension, seed=seed).random(samples)
        stretched = np.clip((sobol - FACE_SHARE) / (1 - 2 * FACE_SHARE), 0, 1)
        vertices = np.array(list(itertools.product([0.0, 1.0], repeat=dimension)))
        self.sample = self._lower + np.vstack([vertices, stretched]) * (self._upper - self._lower)
        self.spread = self.sample[: len(vertices) + 16]

    def __call__(self, functions, x):
        """Distinct local maximisers of f(x, y) and their values, worst case first."""
        starts, _ = self._distinct(self.sample, functions.values(x, self.sample), SEPARATION)
        groups = [starts] if self._together else starts[:, None]
        points = np.vstack([self._polish(functions, x, group) for group in groups])
        # Polishing a sum can lose a little on one member, so the best start stays a candidate.
        points = np.vstack([points, starts[:1]])
        return self._distinct(points, functions.values(x, points), SAME_POINT)

    def _polish(self, functions, x, starts):
        def objective(flat):
            values, gradients = functions.slopes(x, flat.reshape(starts.shape))
            return -values.sum(), -gradients.ravel()

        bounds = Bounds(np.tile(self._lower, len(starts)), np.tile(self._upper, len(starts)))
        options = {"ftol": 1e-12, "gtol": 1e-7, "maxiter": 200}
        found = minimize(
            objective, starts.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.x.reshape(starts.shape)

    def _distinct(self, points, values, distance):
        scaled = points / (self._upper - self._lower)
        remaining, chosen = np.argsort(-values, kind="stable"), []
        while len(remaining) and len(chosen) < self._starts:
            chosen.append(remaining[0])
            remaining = remaining[abs(scaled[remaining] - scaled[remaining[0]]).max(1) > distance]
        return points[chosen], values[chosen]
