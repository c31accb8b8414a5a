"""The search for each example's worst input, and the scores of a model under it."""

from .ascent import Objective, higher_of_mirror_images, keep_higher, pgd, value_at
from .attack import Finding, attack
from .evaluate import Evaluation, evaluate
from .region import Clip, Radius, Region, check_ball
