"""The standard functions of global optimisation in up to four variables, on their usual boxes."""

import math

import torch


def table(rows):
    return torch.tensor(rows, dtype=torch.float64)


def branin(y):
    a, b = y.T
    bowl = b - 5.1 / (4 * math.pi**2) * a**2 + 5 / math.pi * a - 6
    return bowl**2 + 10 * (1 - 1 / (8 * math.pi)) * a.cos() + 10


def camel(y):
    a, b = y.T
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def goldstein_price(y):
    a, b = y.T
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def shubert(y):
    k = table([1, 2, 3, 4, 5])
    return (k * ((k + 1) * y[..., None] + k).cos()).sum(2).prod(1)


def eggholder(y):
    a, b = y[:, 0], y[:, 1] + 47
    return -b * (a / 2 + b).abs().sqrt().sin() - a * (a - b).abs().sqrt().sin()


def easom(y):
    return -y.cos().prod(1) * (-(y - math.pi).square().sum(1)).exp()


def hartmann(y):
    widths = table([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = table([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]])
    return -(-(widths * (y[:, None] - centres / 1e4) ** 2).sum(2)).exp() @ table([1, 1.2, 3, 3.2])


def shekel(y):
    halves = [[4, 4], [1, 1], [8, 8], [6, 6], [3, 7], [2, 9], [5, 3], [8, 1], [6, 2], [7, 3.6]]
    depths = table([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10
    return -(1 / ((y[:, None] - table(halves).repeat(1, 2)).square().sum(2) + depths)).sum(1)


def colville(y):
    a, b, c, d = y.T
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + 90 * (c**2 - d) ** 2 + (c - 1) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def rosenbrock(y):
    return (100 * (y[:, 1:] - y[:, :-1] ** 2) ** 2 + (y[:, :-1] - 1) ** 2).sum(1)


def rastrigin(y):
    return (y**2 + 10 - 10 * (2 * math.pi * y).cos()).sum(1)


def ackley(y):
    funnel = (-0.2 * y.square().mean(1).sqrt()).exp()
    return 20 + math.e - 20 * funnel - (2 * math.pi * y).cos().mean(1).exp()


def griewank(y):
    return 1 + y.square().sum(1) / 4000 - (y / table([1, 2, 3, 4]).sqrt()).cos().prod(1)


def schwefel(y):
    return -(y * y.abs().sqrt().sin()).sum(1)


def styblinski_tang(y):
    return (y**4 - 16 * y**2 + 5 * y).sum(1) / 2


def michalewicz(y):
    return -(y.sin() * (table([1, 2]) * y**2 / math.pi).sin() ** 20).sum(1)


def on_cube(function, m, lower, upper, least):
    return function, [lower] * m, [upper] * m, least


FUNCTIONS = {
    "Branin": (branin, [-5, 0], [10, 15], 0.397887),
    "Six-hump camel": (camel, [-3, -2], [3, 2], -1.031628),
    "Goldstein-Price": on_cube(goldstein_price, 2, -2, 2, 3),
    "Shubert": on_cube(shubert, 2, -10, 10, -186.7309),
    "Eggholder": on_cube(eggholder, 2, -512, 512, -959.6407),
    "Easom": on_cube(easom, 2, -100, 100, -1),
    "Michalewicz": on_cube(michalewicz, 2, 0, math.pi, -1.8013),
    "Hartmann": on_cube(hartmann, 3, 0, 1, -3.86278),
    "Shekel 10": on_cube(shekel, 4, 0, 10, -10.5364),
    "Colville": on_cube(colville, 4, -10, 10, 0),
    "Rosenbrock": on_cube(rosenbrock, 4, -5, 10, 0),
    "Rastrigin": on_cube(rastrigin, 4, -5.12, 5.12, 0),
    "Ackley": on_cube(ackley, 4, -32.768, 32.768, 0),
    "Griewank": on_cube(griewank, 4, -600, 600, 0),
    "Schwefel": on_cube(schwefel, 4, -500, 500, -1675.93),
    "Styblinski-Tang": on_cube(styblinski_tang, 4, -5, 5, -156.6647),
}
