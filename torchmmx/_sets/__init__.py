"""The uncertainty sets Y, and the charts through which the inner search sees them."""

from torchmmx._pickles import moved, publish

from .chart import Chart, Face, Place, onto_ball, permutation, shuffled, uniform
from .composite import ProductChart
from .cover import Piece, pieces_of
from .norm_balls import NormBall, as_norm_ball
from .piecewise import Probes
from .public import (
    Ball,
    Box,
    Budget,
    Ellipsoid,
    Finite,
    Polytope,
    Product,
    Simplex,
    UncertaintySet,
    Union,
    chart_of,
    device_of,
    dtype_of,
    width_of,
)

publish("torchmmx", [Ball, Box, Budget, Ellipsoid, Finite, Polytope, Product, Simplex, Union])
# A design's result holds the chart of its set, and the chart of a cut box holds its probes.
moved("torchmmx._sets.pieces", Probes=Probes)
