"""How many evaluations of f the solver may spend besides one for each trial point."""

from dataclasses import dataclass

from torchmmx._inner import Maximizer


@dataclass(frozen=True)
class Allowance:
    """What the solver may spend on one f, beside the searches that `Effort` limits."""

    corrections: int  # second-order corrections of one trial step
    corrected_lengths: (
        int  # step lengths that get them; more than one lets the search follow an arc
    )
    repairs: int  # restoration steps that make the last point of an unfinished run feasible
    kink_samples: int  # for each variable, in a kink test: a kink may need a plane for each
    follow_accuracy: float  # of the peaks at a trial point, as a share of the promised gain
    search_accuracy: float  # of a thorough search, as a share of the least change of Φ that counts
    spare_gradients: bool  # whether gradients may be taken at other points, just to learn about f
    rows_share_a_pass: bool  # whether the gradient of every case comes with its value


CHEAP = Allowance(
    corrections=3,
    corrected_lengths=4,
    repairs=20,
    kink_samples=12,
    follow_accuracy=1e-3,
    search_accuracy=1e-3,
    spare_gradients=True,
    rows_share_a_pass=False,
)
COSTLY = Allowance(
    corrections=1,
    corrected_lengths=1,
    repairs=4,
    kink_samples=3,
    follow_accuracy=1e-2,
    search_accuracy=1e-1,
    spare_gradients=False,
    rows_share_a_pass=True,
)


def allowance_of(maximizer: Maximizer) -> Allowance:
    return COSTLY if maximizer.costly else CHEAP
