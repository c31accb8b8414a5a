"""Families of seeded random problems, each with a judge that shares no code with the solver."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import linprog, minimize

import torchmmx as mmx
from experiments.global_functions import HALF_WIDTHS, instance


@dataclass(frozen=True)
class Problem:
    f: Callable  # of x, y, the library (NumPy or torch), and a cast of an array to its kind
    x0: np.ndarray
    y: object
    judge: Callable  # the worst case at an x, exact or found
    optimum: float | None = None
    bounds: tuple | None = None
    tolerance: float = 1e-6  # relative to the larger of the value and 1
    dtype: torch.dtype = torch.float64
    x_unit: np.ndarray | float = 1.0  # the solver sees x and f multiplied by these
    f_unit: float = 1.0
    for_all: tuple | None = None  # a constraint written like f, its set, and its exact judge


def on_a_cube(f, n, m, optimum, rng):
    return Problem(
        f,
        rng.uniform(-1, 1, n),
        mmx.Box([-1.0] * m, [1.0] * m),
        lambda x: dense_search(f, x, m, rng),
        optimum,
        bounds=(-1, 1),
    )


def saddle(rng):
    """Convex in x and concave in y, built around a known saddle point with active bounds."""
    n, m = rng.integers(2, 12), rng.integers(1, 6)
    p, q, c = rng.normal(size=(n, n)), rng.normal(size=(m, m)), rng.normal(size=(m, n))
    x, y = rng.uniform(-1.3, 1.3, n).clip(-1, 1), rng.uniform(-1.3, 1.3, m).clip(-1, 1)
    held_x, held_y = np.trunc(x) * rng.random(n), np.trunc(y) * rng.random(m)

    def f(xs, ys, lib, cast):
        dx, dy = xs - cast(x), ys - cast(y)
        bowl = ((cast(p) @ dx) ** 2).sum() + 0.1 * dx @ dx - cast(held_x) @ dx
        return bowl + dy @ (cast(c) @ dx + cast(held_y)) - ((dy @ cast(q)) ** 2).sum(-1)

    return on_a_cube(f, n, m, 0.0, rng)


def corners(rng):
    """Convex in both, so every vertex of Y is a local maximiser. By symmetry, x = 0 is best."""
    n, m = rng.integers(2, 8), rng.integers(3, 13)
    a, b = rng.normal(size=(n, m + 2)), rng.normal(size=(m, m + 2)) / m

    def f(xs, ys, lib, cast):
        return ((xs @ cast(a) - ys @ cast(b)) ** 2).sum(-1)

    return on_a_cube(f, n, m, ((vertices(m) @ b) ** 2).sum(-1).max(), rng)


def waves(rng):
    """Sums of random waves, with tens to hundreds of local maximisers."""
    n, m = rng.integers(2, 7), rng.integers(1, 4)
    rates = rng.normal(size=(m, 12)) * {1: 40, 2: 10, 3: 5}[m]
    phases, mix = rng.uniform(0, 7, 12), rng.normal(size=(12, n + 1)) / 3

    def f(xs, ys, lib, cast):
        heights = cast(mix[:, 0]) + cast(mix[:, 1:]) @ xs
        return lib.sin(ys @ cast(rates) + cast(phases)) @ heights + 0.1 * xs @ xs

    return on_a_cube(f, n, m, None, rng)


def bumps(rng):
    """Thirty narrow hills whose heights and places depend on x."""
    n, m = rng.integers(2, 7), rng.integers(1, 4)
    centers, widths = rng.uniform(-1, 1, (30, m)), rng.uniform(0.03, 0.1, 30) * m
    mix, drift = rng.normal(size=(30, n + 1)) / 3, rng.normal(size=(m, n)) / 10

    def f(xs, ys, lib, cast):
        apart = (((ys + cast(drift) @ xs)[:, None] - cast(centers)) ** 2).sum(-1)
        heights = 1 + lib.tanh(cast(mix[:, 0]) + cast(mix[:, 1:]) @ xs)
        return lib.exp(-apart / cast(widths) ** 2) @ heights + 0.1 * xs @ xs

    return on_a_cube(f, n, m, None, rng)


def vertices(m):
    return np.array(list(itertools.product((-1.0, 1.0), repeat=m)))


def dense_search(f, x, m, rng):
    """200,000 random points and all vertices, then L-BFGS-B from the best in each of 30 cells."""
    points = np.vstack([rng.uniform(-1.05, 1.05, (200_000, m)).clip(-1, 1), vertices(m)])
    values = np.concatenate([f(x, part, np, np.asarray) for part in np.array_split(points, 20)])
    leaders = points[np.argsort(-values)[:5000]]
    firsts = np.sort(np.unique((leaders * 10).round(), axis=0, return_index=True)[1])[:30]
    polished = (
        minimize(lambda y: -f(x, y[None], np, np.asarray)[0], start, bounds=[(-1, 1)] * m)
        for start in leaders[firsts]
    )
    return max(values.max(), *(-found.fun for found in polished))


def dimension(rng, most=200):
    """From 30 on, evenly in its logarithm."""
    return round(30 * (most / 30) ** rng.random())


def least_squares(rng, m, y, search):
    """‖(A + Σ y_i D_i) x - b‖², whose worst case is that of a convex quadratic in y."""
    rows, n = rng.integers(20, 80), rng.integers(2, 7)
    a, d = rng.normal(size=(rows, n)), 0.05 * rng.normal(size=(m, rows, n))
    b = a @ rng.normal(size=n) + 0.1 * rng.normal(size=rows)

    def f(xs, ys, lib, cast):
        return ((cast(a) @ xs - cast(b) + ys @ (cast(d) @ xs)) ** 2).sum(-1)

    def judge(x):
        effects = d @ x
        return f(x, search(effects @ effects.T, effects @ (a @ x - b)), np, np.asarray).max()

    return Problem(f, np.zeros(n), y, judge)


def intervals(rng):
    """Least squares with interval parameters. The judge is a tabu search from 100 vertices."""
    m = dimension(rng)

    def tabu(q, c):
        v, each = rng.choice([-1.0, 1.0], (100, m)), np.arange(100)
        field, barred = v @ q + c, np.zeros(v.shape)
        level = (v * (field + c)).sum(1) / 4
        best, highest = v.copy(), level.copy()
        for move in range(5 * m):
            gain = np.diag(q) - v * field
            i = np.where(barred > move, -np.inf, gain).argmax(1)
            level += gain[each, i]
            v[each, i] *= -1
            field += 2 * v[each, i, None] * q[i]
            barred[each, i] = move + rng.integers(3, 12, 100)
            better = level > highest
            best[better], highest[better] = v[better], level[better]
        return best

    return least_squares(rng, m, mmx.Box([-1.0] * m, 1), tabu)


def budgets(rng):
    """The same on a budget set. From 500 vertices, the judge moves one deviation at a time."""
    m, budget = dimension(rng, 100), int(rng.integers(2, 16))

    def swaps(q, c):
        v, each = np.zeros((500, m)), np.arange(500)
        slots = rng.random(v.shape).argsort(1)[:, :budget]
        v[each[:, None], slots] = rng.choice([-1.0, 1.0], slots.shape)
        for slot in 8 * list(range(budget)):
            v[each, slots[:, slot]] = 0
            field = v @ q + c
            slots[:, slot] = i = np.where(v == 0, 2 * abs(field) + np.diag(q), -np.inf).argmax(1)
            v[each, i] = np.where(field[each, i] < 0, -1, 1)
        return v

    return least_squares(rng, m, mmx.Budget([0.0] * m, 1, budget), swaps)


def random_set(rng, m, kinds=10):
    """A set of one of the kinds, and the function that maximises w·y over it."""
    center, radii = rng.normal(size=m) / m, rng.uniform(0.2, 1, m)
    rows, flat, eye = rng.normal(size=(5, m)), rng.normal(size=(2, m)), np.eye(m)
    root, budget = eye + rng.normal(size=(m, m)) / (3 * m**0.5), rng.uniform(1, 10)

    def unit(w):
        return w / np.linalg.norm(w)

    def spent(w):
        ranks = (-abs(w)).argsort().argsort()
        return np.sign(w) * (budget - ranks).clip(0, 1)

    def vertex(w):
        return linprog(-w, rows, np.ones(5), flat, np.zeros(2), bounds=(-1, 1)).x

    kind = rng.integers(kinds)
    if kind == 8:
        (a, in_a), (b, in_b) = random_set(rng, m, 8), random_set(rng, m, 8)
        return mmx.Union(a, b), lambda w: max(in_a(w), in_b(w), key=lambda y: y @ w)
    if kind == 9:
        half = m // 2
        (a, in_a), (b, in_b) = random_set(rng, half, 9), random_set(rng, m - half, 9)
        return mmx.Product(a, b), lambda w: np.r_[in_a(w[:half]), in_b(w[half:])]
    return [
        (mmx.Box(center - radii, center + radii), lambda w: center + radii * np.sign(w)),
        (mmx.Ball(center, 2), lambda w: center + 2 * unit(w)),
        (mmx.Ball(center, 1, p=1), lambda w: center + np.sign(w) * eye[abs(w).argmax()]),
        (mmx.Ellipsoid(center, root @ root.T), lambda w: center + root @ unit(w @ root)),
        (mmx.Simplex(m), lambda w: eye[w.argmax()]),
        (mmx.Polytope(-1, 1, rows, 1, flat, 0), vertex),
        (mmx.Budget(center, radii, budget), lambda w: center + radii * spent(w * radii)),
        (mmx.Box([-1] * m, 1, ineq=lambda y: y.abs().sum(1) - budget), spent),
    ][kind]


def linear(rng):
    """Linear in y, on each kind of set. The judge is the set's support function."""
    n, m = rng.integers(2, 9), dimension(rng)
    (y, maximizer), c = random_set(rng, m), rng.normal(size=m)
    d, best = rng.normal(size=(m, n)) / 3, rng.normal(size=n)
    aim = best + maximizer(c + d @ best) @ d  # which makes `best` stationary

    def f(xs, ys, lib, cast):
        return ys @ (cast(c) + cast(d) @ xs) + ((xs - cast(aim)) ** 2).sum() / 2

    def judge(x):
        return f(x, maximizer(c + d @ x), np, np.asarray)

    return Problem(f, rng.normal(size=n), y, judge, judge(best))


def conditioned(rng, most=10):
    """A uniform fit with a condition number up to 10^most, whose least error is 1 by design."""
    n, rows, condition = rng.integers(3, 13), rng.integers(30, 201), 10 ** rng.uniform(0, most)
    left, right = (np.linalg.qr(rng.normal(size=(size, n)))[0] for size in (rows, n))
    a = (left * np.geomspace(1, 1 / condition, n)) @ right.T * rows**0.5
    # No x lowers n + 1 errors at once that have the signs of the relation among their rows.
    errors = rng.uniform(-0.9, 0.9, rows)
    errors[: n + 1] = np.sign(np.linalg.svd(left[: n + 1])[0][:, -1])
    b = left @ rng.normal(size=n) * rows**0.5 + errors
    table = np.vstack([np.c_[a, b], -np.c_[a, b]])

    def f(xs, ys, lib, cast):
        return ys[:, :-1] @ xs - ys[:, -1]

    tolerance = 1e-6 + 10 * np.finfo(float).eps * condition  # x grows with the condition number
    return Problem(
        f,
        np.zeros(n),
        mmx.Finite(table),
        lambda x: f(x, table, np, None).max(),
        1.0,
        tolerance=tolerance,
    )


def rugged(rng):
    """A shifted and rotated test function in 2 to 10 dimensions, whose best value is known."""
    function = list(HALF_WIDTHS)[rng.integers(len(HALF_WIDTHS))]
    m, aim = rng.integers(2, 11), rng.normal(size=3)
    hills = instance(function, m, rng.integers(2**32))

    def f(xs, ys, lib, cast):
        return ((xs - cast(aim)) ** 2).sum() - (1 + xs @ xs / 10) * hills(ys)

    y = mmx.Box([-hills.half_width] * m, hills.half_width)
    return Problem(f, np.zeros(3), y, lambda x: ((x - aim) ** 2).sum(), 0.0)


def uncertain_rows(rng, rows, n, m, norm):
    """Maximise c·x over |x| <= 1, while (a_i + P_i y)·x <= b_i for each row i and all y in a set.

    The set is the unit ball of the 1- or inf-`norm`, so the robust counterpart is a linear program.
    Each of m entries of y acts on one entry of a row, and one more on its right-hand side. Returns
    the problem, and a function that solves the counterpart with HiGHS.
    """
    a, c = rng.normal(size=(rows, n)) / n**0.5, rng.normal(size=n)
    acted_on = rng.integers(n, size=m)
    spread = rng.normal(size=(rows, m + 1)) * rng.uniform(0, 0.5, (rows, 1)) / m
    b = rng.uniform(0.5, 0.6, rows) + abs(spread[:, -1])

    def excess(xs, ys, lib, cast):
        row = ys[:, -1].long()
        effects = cast(spread)[row] * lib.cat([xs[acted_on], xs.new_ones(1)])
        return cast(a)[row] @ xs - cast(b)[row] + (effects * ys[:, :-1]).sum(-1)

    def violation(x):
        effects = abs(spread * np.r_[x[acted_on], 1])
        return (a @ x - b + (effects.max(1) if norm == 1 else effects.sum(1))).max()

    def counterpart():
        """In x and t >= |x|. On a 1-ball each entry of y gives a row of its own."""
        on_t = abs(spread[:, :-1, None]) * np.eye(n)[acted_on]
        if norm == 1:
            blocks = [np.c_[a, block] for block in (*on_t.swapaxes(0, 1), 0 * a)]
            sides = [*[b] * m, b - abs(spread[:, -1])]
        else:
            blocks, sides = [np.c_[a, on_t.sum(1)]], [b - abs(spread[:, -1])]
        blocks.append(np.kron([[1, -1], [-1, -1]], np.eye(n)))
        sides.append(np.zeros(2 * n))
        return linprog(np.r_[-c, 0 * c], np.vstack(blocks), np.concatenate(sides), bounds=(-1, 1))

    each = mmx.Product(mmx.Ball([0.0] * (m + 1), 1, p=norm), mmx.Finite(rows))
    problem = Problem(
        lambda xs, ys, lib, cast: -(cast(c) @ xs).expand(len(ys)),
        np.zeros(n),
        mmx.Finite(1),
        lambda x: -c @ x,
        bounds=(-1, 1),
        for_all=(excess, each, violation),
    )
    return problem, counterpart


def robust_lps(rng):
    """50 to 3,000 uncertain rows. The judges are the support function, and HiGHS's optimum."""
    rows = round(50 * 60 ** rng.random())
    n, m, norm = rng.integers(3, 16), rng.integers(2, 13), rng.choice([1, np.inf])
    problem, counterpart = uncertain_rows(rng, rows, n, m, norm)
    return replace(problem, optimum=counterpart().fun)


def resonances(rng):
    """Share damping among 2 to 8 modes, with ratios from 1e-2 to 1e-4, to lower the peak gain.

    y is the logarithm of the frequency, over six decades. In a third of the problems a second
    entry shifts the modes and changes their heights. The judge knows where the modes are.
    """
    n, damping, m = rng.integers(2, 9), 10 ** rng.uniform(-4, -2), rng.choice([1, 1, 2])
    modes, heights = rng.uniform(0, 3, n), rng.uniform(0.3, 2, n) * rng.choice([-1, 1], n)
    shifts, swings = rng.uniform(-0.05, 0.05, n) * (m - 1), rng.uniform(-2, 2, n) * (m - 1)

    def f(xs, ys, lib, cast):
        ratio = 10 ** (ys[:, :1] - cast(modes) - cast(shifts) * ys[:, -1:])
        peaks = 2 * damping * cast(heights) * lib.cos(cast(swings) * ys[:, -1:] + cast(swings) / 3)
        response = (peaks / (1 - ratio**2 + 2j * damping * lib.exp(xs) * ratio)).sum(-1)
        return abs(response + 1 / (1 + 1j * 10 ** ys[:, 0] / 30)) + 0.02 * xs @ xs

    def near_mode(x, mode):
        """Nested grids in coordinates that follow the mode, each around the last one's best."""
        center, half = np.zeros(2), np.array([20 * damping, 1.0])
        for _ in range(6):
            axes = np.linspace(-1, 1, 201), np.linspace(-1, 1, 41 if m == 2 else 1)
            grid = center + half * np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
            grid[:, 1] = grid[:, 1].clip(-1, 1)
            ys = np.c_[modes[mode] + grid[:, 0] + shifts[mode] * grid[:, 1], grid[:, 1]]
            values = f(x, ys[:, :m], np, np.asarray)
            center, half = grid[values.argmax()], half / 8
        return values.max()

    def judge(x):
        return max(near_mode(x, mode) for mode in range(n))

    return Problem(f, np.zeros(n), mmx.Box([-2, -1][:m], [4, 1][:m]), judge, bounds=(-1, 1))


def scaled(rng):
    """Other families, with f and each entry of x multiplied by up to 1e±6."""
    problem = (saddle, corners, linear)[rng.integers(3)](rng)
    exponents = rng.uniform(-6, 6, 1 + len(problem.x0))
    return replace(problem, f_unit=10 ** exponents[0], x_unit=10 ** exponents[1:])


def single(rng):
    """Other families in float32, judged in float64 to 1e-4."""
    problem = (saddle, corners, linear, lambda rng: conditioned(rng, 2))[rng.integers(4)](rng)
    return replace(problem, dtype=torch.float32, tolerance=1e-4)


FAMILIES = (
    saddle,
    corners,
    waves,
    bumps,
    intervals,
    budgets,
    linear,
    conditioned,
    rugged,
    scaled,
    single,
    robust_lps,
    resonances,
)
