"""Calling the user's model, reading its outputs, and the losses on them."""

from .losses import (
    BINARY_LOSSES,
    Divergence,
    Loss,
    between_classes,
    counted,
    cross_entropy,
    default_loss,
    divergence_for,
    group_sums,
    means_and_counts,
    per_example,
    smooth_lead,
    terms,
)
from .model import (
    ROW_ERRORS,
    Forward,
    Model,
    SideInputs,
    borrowed,
    device_of,
    in_eval_mode,
    without_ddp,
)
from .outputs import (
    IGNORED,
    Reader,
    as_labels,
    by_class,
    labelled_mean,
    margins,
    scores_in,
    stairs,
    straight_through,
    widened,
)
