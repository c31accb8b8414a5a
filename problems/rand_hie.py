"""Doctor visits in the RAND Health Insurance Experiment: fit the worst health group, on budget.

A network predicts each person's visits. A group's loss is its Poisson deviance, as a share of
what predicting the group's mean would leave. The hard constraint is that under every coinsurance
rate the predicted visits add up to the observed ones. The data, 20,190 rows in the public domain,
come with statsmodels.
"""

from typing import Any

import torch
from torch import Tensor, nn

import torchmmx as mmx
from torchmmx import robust

from ._network import network

HEALTH = ("excellent", "good", "fair", "poor")
DECAY = 1e-3


def load() -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each person's standardised features, visits, health group and coinsurance rate's number."""
    try:
        from statsmodels.datasets import randhie
    except ImportError as error:
        raise ImportError("the RAND data come with statsmodels: pip install statsmodels") from error
    table = randhie.load_pandas().data
    features = torch.tensor(table.drop(columns="mdvis").to_numpy(float))
    visits = torch.tensor(table.mdvis.to_numpy(float))
    health = torch.tensor((table.hlthg + 2 * table.hlthf + 3 * table.hlthp).to_numpy("int64"))
    plans = torch.tensor(table.lncoins.to_numpy(float)).unique(return_inverse=True)[1]
    return (features - features.mean(0)) / features.std(0), visits, health, plans


def deviance(log_rate: Tensor, visits: Tensor) -> Tensor:
    """Each person's Poisson deviance. ``log_rate`` has shape (N, 1)."""
    log_rate = log_rate[:, 0]
    return 2 * (torch.xlogy(visits, visits) - visits * log_rate - visits + log_rate.exp())


def sums(values: Tensor, labels: Tensor) -> Tensor:
    """The total of ``values`` for each label."""
    return values.new_zeros(int(labels.max()) + 1).index_add(0, labels, values)


def null_deviance(visits: Tensor, health: Tensor) -> Tensor:
    """Each group's mean deviance from its own mean."""
    sizes = health.bincount()
    log_means = (sums(visits, health) / sizes).log()
    return sums(deviance(log_means[health, None], visits), health) / sizes


def decay(model: nn.Module) -> Tensor:
    return DECAY * torch.cat([weights.flatten() for weights in model.parameters()]).square().sum()


def problem(seed: int = 0) -> dict[str, Any]:
    features, visits, health, plans = load()
    batches = list(zip(*(part.split(8192) for part in (features, visits, health)), strict=True))
    group_deviance = robust.LoaderGroupLoss(batches, len(HEALTH), deviance)
    null, observed = null_deviance(visits, health), sums(visits, plans)

    def group_loss(model: nn.Module, y: Tensor) -> Tensor:
        return group_deviance(model, y) / null[y] + decay(model)

    def overspend(model: nn.Module) -> Tensor:
        return sums(model(features)[:, 0].exp(), plans) / observed - 1

    model = network(features.shape[1], 6, seed)
    return {"f": group_loss, "x0": model, "y": mmx.Finite(len(HEALTH)), "eq": overspend}
