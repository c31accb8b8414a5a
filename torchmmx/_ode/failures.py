"""Why a member comes back as NaN, in words for the user."""

ILL_POSED = "an input is not finite, or the edges do not ascend"
NEGATIVE_ROOT = "a state turns negative, where the model returns NaN"


def stuck_at(time: float) -> str:
    return (
        f"the solution cannot be continued past t = {time:.6g}: it blows up, the model returns "
        "NaN, or it needs too many steps"
    )


def inaccurate(tolerance: float) -> str:
    return (
        f"no solution met the tolerance {tolerance:g}: the model may be discontinuous, chaotic or "
        "not differentiable along the way"
    )
