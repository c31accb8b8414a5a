"""What an attack may notice about a model or a set, and warns of."""

from enum import Enum

from .choices import MAX_MEMBERS

DRAWS = 10  # calls of a random model behind each value and gradient


class Finding(Enum):
    """What an attack noticed, as the warning that says so."""

    PROBABILITIES = (
        "the model returns probabilities, so it is attacked and scored on their logits; "
        "return logits to silence this"
    )
    ROUNDED = (
        "eps is so small for the dtype of the inputs that most of a perturbation is rounded away, "
        "and the model looks more robust than it is; use a wider dtype, or centre the inputs"
    )
    RANDOM = (
        f"the model is random even in eval mode, so the search and the scores average {DRAWS} draws"
    )
    NO_GRADIENT = (
        "the model has no gradient in the inputs, or a transform none in y, as after rounding, a "
        "threshold or detach(), so the search goes on without one; that is slower, and may miss "
        "more"
    )
    MISLEADING = (
        "the model's gradients mislead: a search without them found much worse cases, and its "
        "results are used; that is slower, and may miss more"
    )
    MANY_MEMBERS = (
        f"a finite set has over {MAX_MEMBERS:,} members and only a sample of them is tried, so the "
        "model may look more robust than it is; raise restarts, each of which adds to the sample, "
        "or write the set as a Product of smaller ones"
    )
    MANY_DIMENSIONS = (
        "with steps=0 the set is only sampled, and in so many dimensions no sample comes near the "
        "worst case, so the model may look far more robust than it is; leave steps out"
    )
