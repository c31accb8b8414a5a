"""fit.json: an estimate, for other programs."""

from __future__ import annotations

import json
import math

from torch import Tensor

from .._estimate import Fit, data_of

FORMAT = {"format": "torchmmx.fit", "version": 1}
_FIELDS = (
    "status", "success", "message", "parameters", "theta", "standard_errors", "covariance",
    "information", "unidentifiable", "chi_square", "degrees_of_freedom",
)  # fmt: skip


def fit_json(fitted: Fit) -> str:
    document = FORMAT | {name: _strict(getattr(fitted, name)) for name in _FIELDS}
    document["readings"] = [each.readings.path for each in data_of(fitted)]
    return json.dumps(document, indent=2, allow_nan=False)


def _strict(value: object) -> object:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, (Tensor, list)):
        return [_strict(each) for each in (value if isinstance(value, list) else value.tolist())]
    return None if isinstance(value, float) and not math.isfinite(value) else value
