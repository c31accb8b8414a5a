import torch

import torchmmx as mmx
from tests.solver.cases import vector
from torchmmx._inner.search import Search
from torchmmx._solver import Options, Searched, Statement, build_problem


def test_combined_changes_stay_in_a_union_whose_part_cannot_take_them():
    def cut(y):  # flat away from the ball, so that no step leads back to it
        return (y.square().sum(1) - 0.04).clamp_max(0.01)

    y = mmx.Union(mmx.Box([-1] * 3, 1, ineq=cut), mmx.Box([2] * 3, 3))
    statement = Statement(Searched("f", lambda x, y: x + y.sum(1), y), vector(0.0))
    maximizer = build_problem(statement, Options()).objective
    x = vector(0.0)
    centre_of_ball = vector(0, 0.5, 0.5, 0.5)[None]
    worst = maximizer.anchors(centre_of_ball, maximizer.function.values(x, centre_of_ball))

    starts = Search(maximizer, x, maximizer.effort, None, thorough=True)._coordinate_starts(worst)
    points = maximizer.chart.embed(starts.u)
    assert ((cut(points) <= 0) | (points >= 2).all(1)).all()
    assert torch.any(points >= 2)
