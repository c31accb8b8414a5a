"""The robust yeast design without torch: an exchange method on CasADi and SciPy, and a judge.

    python -m experiments.ode.casadi_yeast rk4|cvodes START_AS_JSON

A design is a vector of y1(0), 10 sample times, 4 + 4 switch times and 5 + 5 levels. A parameter
point is theta over its nominal value, in [0.5, 1.5]⁴.
"""

import itertools
import json
import sys
import tempfile

import casadi
import numpy as np
from scipy import linalg, optimize, stats

NOMINAL = (0.325, 0.267, 0.559, 0.055)
HORIZON, FIRST_SUBSTRATE, NOISE_VARIANCE = 40.0, 0.01, 0.04
SIZES = (1, 10, 4, 4, 5, 5)
EVENTS = 18
LOWEST = np.repeat([1, 0, 0, 0, 0.05, 5], SIZES)
HIGHEST = np.repeat([10, HORIZON, HORIZON, HORIZON, 0.2, 35], SIZES)
# Fixed steps for each segment. With far fewer, the optimiser finds the method's instability.
RK4_STEPS = 600


def to_vector(design):
    u1, u2 = design["controls"]["u1"], design["controls"]["u2"]
    times = [design["sample_times"], u1["switch_times"], u2["switch_times"]]
    return np.concatenate([[design["initial"]["y1"]], *times, u1["levels"], u2["levels"]])


def to_design(vector):
    (y1,), samples, *parts = (x.tolist() for x in np.split(vector, np.cumsum(SIZES)[:-1]))
    return {
        "initial": {"y1": y1, "y2": FIRST_SUBSTRATE},
        "sample_times": samples,
        "controls": {
            "u1": {"levels": parts[2], "switch_times": parts[0]},
            "u2": {"levels": parts[3], "switch_times": parts[1]},
        },
    }


def linear_limits():
    """(A, b) such that A design + b >= 0 keeps gaps within 1 to 20 h, and pieces within 5 to 20."""
    gaps, pieces = np.eye(10) - np.eye(10, k=-1), np.eye(5, 4) - np.eye(5, 4, k=-1)
    lengths = linalg.block_diag(np.zeros((0, 1)), gaps, pieces, pieces, np.zeros((0, 10)))
    constant = np.r_[np.zeros(14), HORIZON, np.zeros(4), HORIZON]
    shortest = np.repeat([1, 5], 10)
    return np.vstack([lengths, -lengths]), np.r_[constant - shortest, 20 - constant]


def segment_equations():
    """[y | S] across one segment scaled to unit time, given (theta, u1, u2, duration)."""
    joint, given = casadi.SX.sym("joint", 2, 5), casadi.SX.sym("given", 7)
    y, theta, (dilution, feed, duration) = joint[:, 0], given[:4], casadi.vertsplit(given[4:])
    max_rate, saturation, biomass_yield, death = casadi.vertsplit(theta)
    rate = max_rate * y[1] / (saturation + y[1])
    uptake = rate * y[0] / biomass_yield
    f = casadi.vertcat((rate - dilution - death) * y[0], dilution * (feed - y[1]) - uptake)
    rates = casadi.horzcat(f, casadi.jacobian(f, y) @ joint[:, 1:] + casadi.jacobian(f, theta))
    return {"x": casadi.vec(joint), "p": given, "ode": duration * casadi.vec(rates)}


def cvodes_segment(tolerance):
    options = {"reltol": tolerance, "abstol": tolerance / 100}
    integrator = casadi.integrator("cvodes", "cvodes", segment_equations(), 0, 1, options)
    return lambda state, given: integrator(x0=state, p=given)["xf"]


def rk4_segment():
    equations = segment_equations()
    state, given = equations["x"], equations["p"]
    increment = casadi.Function("increment", [state, given], [equations["ode"]])
    slopes = [increment(state, given)]
    for fraction in (0.5, 0.5, 1):
        slopes.append(increment(state + fraction * slopes[-1], given))
    after = state + casadi.horzcat(*slopes) @ (casadi.DM([1, 2, 2, 1]) / 6)
    steps = casadi.Function("rk4", [state, given], [after], {"cse": True}).fold(RK4_STEPS)
    return lambda state, given: steps(state, given / casadi.DM([1] * 6 + [RK4_STEPS]))


class Criterion:
    """ln det M and its gradients. The order of the events enters as constant 0/1 matrices."""

    def __init__(self, segment, options=None):
        design, point = casadi.MX.sym("design", sum(SIZES)), casadi.MX.sym("point", 4)
        picks = casadi.MX.sym("picks", 3 * EVENTS, sum(SIZES))
        sampled = casadi.MX.sym("sampled", EVENTS)
        schedule = casadi.reshape(picks @ design, EVENTS, 3)
        state, information = casadi.vertcat(design[0], FIRST_SUBSTRATE, np.zeros(8)), 0
        theta = point * casadi.DM(NOMINAL)
        for k in range(EVENTS):
            state = segment(state, casadi.vertcat(theta, schedule[k, :].T))
            rows = casadi.reshape(state[2:], 2, 4)
            information += sampled[k] / NOISE_VARIANCE * rows.T @ rows
        square = casadi.SX.sym("square", 4, 4)
        determinant = casadi.Function("det", [square], [casadi.det(square)])(information)
        value = casadi.log(casadi.fmax(determinant, 1e-30))

        def function(name, *outputs):
            return casadi.Function(name, [point, design, picks, sampled], outputs, options or {})

        self._value = function("value", value)
        self._in_point = function("in_point", value, casadi.gradient(value, point))
        self._in_design = function("in_design", casadi.gradient(value, design))

    @staticmethod
    def _ordered(design):
        events = 1 + np.argsort(design[1 : 1 + EVENTS], kind="stable")
        unit, picks = np.eye(len(design)), []
        for first_switch, first_level in ((11, 19), (15, 24)):
            switches = (first_switch <= events) & (events < first_switch + 4)
            picks.append(unit[first_level + np.cumsum(switches) - switches])
        picks.append(np.diff(unit[events], axis=0, prepend=0))
        return casadi.DM(design), casadi.DM(np.vstack(picks)), casadi.DM(1.0 * (events <= 10))

    def values(self, design, points):
        ordered = self._ordered(design)
        return np.array([float(self._value(point, *ordered)) for point in points])

    def design_gradients(self, design, points):
        ordered = self._ordered(design)
        return np.array([self._in_design(point, *ordered).nonzeros() for point in points])

    def local_minima(self, design, candidates, count):
        """(value, point) pairs, lowest first, from `count` low candidates that lie apart."""
        ordered, minima = self._ordered(design), []
        candidates = candidates[self.values(design, candidates).argsort()]

        def with_gradient(point):
            value, gradient = self._in_point(point, *ordered)
            return float(value), np.array(gradient.nonzeros())

        while len(candidates) and len(minima) < count:
            start = candidates[0]
            found = optimize.minimize(with_gradient, start, jac=True, bounds=[(0.5, 1.5)] * 4)
            minima.append((found.fun, found.x))
            candidates = candidates[np.abs(candidates - start).max(1) > 0.07]
        return sorted(minima, key=lambda pair: pair[0])


def candidates(per_edge, inside, seed):
    """A grid on the box's edges, corners included, and Sobol points inside it."""
    grid = np.array(list(itertools.product(np.linspace(0.5, 1.5, per_edge), repeat=4)))
    edges = grid[np.isin(grid, (0.5, 1.5)).sum(1) >= 3]
    return np.vstack([edges, 0.5 + stats.qmc.Sobol(4, seed=seed).random(inside)])


def best_for_scenarios(criterion, design, scenarios):
    """SLSQP on the epigraph form, with the design scaled to the unit cube. Also its value."""
    span, (matrix, constant) = HIGHEST - LOWEST, linear_limits()
    last = np.eye(len(span) + 1)[-1]

    def unscaled(z):
        return LOWEST + span * z[:-1]

    def limits(z):
        margins = criterion.values(unscaled(z), scenarios) - z[-1]
        return np.r_[margins, matrix @ unscaled(z) + constant]

    def jacobian(z):
        rows = np.vstack([criterion.design_gradients(unscaled(z), scenarios), matrix])
        return np.c_[rows * span, -1.0 * (np.arange(len(rows)) < len(scenarios))]

    found = optimize.minimize(
        lambda z: (-z[-1], -last),
        np.r_[(design - LOWEST) / span, criterion.values(design, scenarios).min()],
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(span) + [(None, None)],
        constraints={"type": "ineq", "fun": limits, "jac": jacobian},
        options={"maxiter": 200, "ftol": 1e-6},
    )
    return unscaled(found.x), found.x[-1]


def exchange(criterion, start):
    """Add the worst cases of each design to the scenarios, until none is worse than planned."""
    design, scenarios, planned = to_vector(start), np.empty((0, 4)), np.inf
    for search in itertools.count():
        minima = criterion.local_minima(design, candidates(2, 64, seed=search), 6)
        if minima[0][0] > planned - 1e-3 or search == 30:
            return to_design(design), float(minima[0][0])
        for value, point in minima[:3]:
            if value < planned and (np.abs(scenarios - point).max(1) > 1e-3).all():
                scenarios = np.vstack([scenarios, point])
        design, planned = best_for_scenarios(criterion, design, scenarios)


def solve(start, compiled):
    """The design and the worst ln det M claimed for it, on CVODES or on RK4 compiled to C."""
    if not compiled:
        return exchange(Criterion(cvodes_segment(1e-8)), start)
    with tempfile.TemporaryDirectory() as folder:
        compiler = {"flags": ["-O2"], "directory": folder + "/", "cleanup": False}
        options = {"jit": True, "compiler": "shell", "jit_options": compiler, "jit_cleanup": False}
        return exchange(Criterion(rk4_segment(), options), start)


def judge(design):
    """The worst ln det M that a dense search on CVODES finds, and the worst broken limit."""
    vector, (matrix, constant) = to_vector(design), linear_limits()
    minima = Criterion(cvodes_segment(1e-9)).local_minima(vector, candidates(21, 256, 1000), 24)
    margins = np.r_[0, matrix @ vector + constant, vector - LOWEST, HIGHEST - vector]
    return float(minima[0][0]), float(abs(margins.min()))


if __name__ == "__main__":
    print(json.dumps(solve(json.loads(sys.argv[2]), compiled=sys.argv[1] == "rk4")))
