"""The private modules that pickles of earlier releases name, and where their members are now.

Pickles also hold the attributes of these classes by name. To rename one, give its class a
`__setstate__`.
"""

from typing import Any

from torchmmx._pickles import moved

from . import _attack, _board, _models, _optimizer, _training

# `_attack.attack` and `_board.Log` are named too, and can still be found there.
_MOVED: dict[str, dict[str, Any]] = {
    "_adversarial": {"AdversarialLoss": _training.AdversarialLoss},
    "_curves": {"TrainingCurves": _board.TrainingCurves},
    "_evaluate": {"Evaluation": _attack.Evaluation, "evaluate": _attack.evaluate},
    "_full_batch": {
        "LoaderGroupLoss": _training.LoaderGroupLoss,
        "LoaderLoss": _training.LoaderLoss,
    },
    "_losses": {"cross_entropy": _models.default_loss},
    "_memory": {"Memory": _training.PerturbationCache},
    "_passes": {"Passes": _training.LoaderPasses},
    "_pursuit": {"Pursuit": _training.WarmStartedPGD},
    "_row_gradients": {"RowGradients": _optimizer.GradientSketches},
    "_row_schedule": {"Schedule": _optimizer.TuningSchedule},
    "_row_values": {"RowValues": _optimizer.RowValues},
    "_unmet": {"UnmetConstraints": _optimizer.UnmetConstraints},
    "_weighting": {
        "Model": _optimizer.TunedProblem,
        "Sizes": _optimizer.RowCounts,
        "Weighting": _optimizer.Weighting,
    },
    "_worst_group": {"WorstGroupLoss": _training.WorstGroupLoss},
}


def register_released_modules() -> None:
    for module, members in _MOVED.items():
        moved(f"{__package__}.{module}", **members)
