"""The search for each example's worst input, and the scores of a model under it."""

from .ascent import higher_of_mirror_images, pgd
from .attack import attack
from .ball import BallRegion
from .evaluate import Evaluation, evaluate
from .findings import Finding
from .goals import loss_goal
from .region import Objective, Region, keep_higher, value_at
from .set_region import SetRegion, Transform
from .threat import Clip, Eps, ThreatModel
from .worst_cases import worst_cases
