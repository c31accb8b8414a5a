"""ESDIRK5(4)7L[2]SA₂ of Kennedy and Carpenter, Applied Numerical Mathematics 146 (2019).

Order 5 with an embedded order 4, L-stable. The first of its seven stages is explicit, the others
share the diagonal entry γ, and the last one is the solution.
"""

import math

import numpy as np

STAGES, ORDER = 7, 5
GAMMA = 23 / 125
NODES = np.array(
    [
        0,
        2 * GAMMA,
        7121331996143 / 11335814405378,
        49 / 353,
        3706679970760 / 5295570149437,
        347 / 382,
        1,
    ]
)

# Rows 3 to 7, from the second column to the diagonal's left. Row sums give the first column.
_BELOW_DIAGONAL = (
    (791020047304 / 3561426431547,),
    (-158159076358 / 11257294102345, -85517644447 / 5003708988389),
    (
        -1653327111580 / 4048416487981,
        1514767744496 / 9099671765375,
        14283835447591 / 12247432691556,
    ),
    (
        -4540011970825 / 8418487046959,
        -1790937573418 / 7393406387169,
        10819093665085 / 7266595846747,
        4109463131231 / 7386972500302,
    ),
    (
        -188593204321 / 4778616380481,
        2809310203510 / 10304234040467,
        1021729336898 / 2364210264653,
        870612361811 / 2470410392208,
        -1307970675534 / 8059683598661,
    ),
)
# From the second stage on. The weights sum to 1.
_EMBEDDED = (
    -582099335757 / 7214068459310,
    615023338567 / 3362626566945,
    3192122436311 / 6174152374399,
    6156034052041 / 14430468657929,
    -1011318518279 / 9693750372484,
    1914490192573 / 13754262428401,
)
_PREDICTOR_POINTS = 3  # more would amplify the errors of the stages, which have order 2


def _butcher_matrix() -> np.ndarray:
    matrix = np.diag([0, *[GAMMA] * (STAGES - 1)])
    for stage, row in enumerate(_BELOW_DIAGONAL, 2):
        matrix[stage, 1:stage] = row
    matrix[:, 0] = NODES - matrix.sum(1)
    return matrix


def _predictor() -> np.ndarray:
    """Row i guesses stage i's slope, by a polynomial through the nearest earlier ones."""
    weights = np.zeros((STAGES, STAGES))
    for stage, node in enumerate(NODES):
        nearest = np.argsort(abs(NODES[:stage] - node))[:_PREDICTOR_POINTS]
        for j in nearest:
            others = NODES[nearest[nearest != j]]
            weights[stage, j] = math.prod((node - others) / (NODES[j] - others))
    return weights


BUTCHER, PREDICTOR = _butcher_matrix(), _predictor()
ERROR_WEIGHTS = BUTCHER[-1] - [1 - sum(_EMBEDDED), *_EMBEDDED]
