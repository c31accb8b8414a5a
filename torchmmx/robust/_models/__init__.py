"""Calling the user's model, reading its outputs, and the losses on them."""

from .losses import (
    BINARY_LOSSES,
    Divergence,
    Loss,
    class_kl,
    cross_entropy,
    cross_entropy_surrogate,
    default_loss,
    divergence_for,
    group_sums,
    labelled_terms,
    loss_terms,
    means_and_counts,
    per_example,
)
from .model import (
    ROW_ERRORS,
    Forward,
    Model,
    SideInputs,
    borrowed,
    device_of,
    in_eval_mode,
    searchable,
    without_ddp,
)
from .outputs import (
    IGNORED,
    LogitReader,
    as_labels,
    by_class,
    labelled_mean,
    margins,
    piecewise_constant_nodes,
    scores_in,
    straight_through,
    widened,
)
