"""The uncertainty sets Y, and the charts through which the inner search sees them."""

from .arguments import check_device, check_tol, numbers, refuse_over, whole
from .chart import TINY, Chart, Face, Place
from .composite import ProductChart
from .projection import onto_ball
from .public import Ball, Box, Ellipsoid, Finite, Product, Simplex, UncertaintySet, chart_of
from .sampling import shuffled, uniform

__all__ = [
    "TINY",
    "Ball",
    "Box",
    "Chart",
    "Ellipsoid",
    "Face",
    "Finite",
    "Place",
    "Product",
    "ProductChart",
    "Simplex",
    "UncertaintySet",
    "chart_of",
    "check_device",
    "check_tol",
    "numbers",
    "onto_ball",
    "refuse_over",
    "shuffled",
    "uniform",
    "whole",
]
