"""The uncertainty sets Y, and the charts through which the inner search sees them."""

from torchmmx._pickles import publish

from .arguments import check_device, check_effort, check_tol, numbers, refuse_over, whole
from .chart import TINY, Chart, Face, Place
from .composite import ProductChart
from .cover import Piece, pieces_of
from .projection import onto_ball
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
)
from .sampling import permutation, shuffled, uniform

publish("torchmmx", [Ball, Box, Budget, Ellipsoid, Finite, Polytope, Product, Simplex, Union])
