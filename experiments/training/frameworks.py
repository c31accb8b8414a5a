"""Hugging Face and Lightning as they are: a ViT, a BERT with a mask, and a LightningModule.

    python -m experiments.training.frameworks

The models are tiny and built from configs. Each is trained plainly and adversarially from one seed.
"""

import logging
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
import transformers
from pytorch_lightning import LightningModule, Trainer
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader

from experiments.training.report import print_table
from torchmmx import robust

SMALL = {
    "hidden_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 64,
}
SHORT = {"steps": 10, "restarts": 2, "progress": False}
BATCH, TEST = 50, 200
Batch = dict[str, Tensor]


def loaders(**columns: Tensor) -> tuple[DataLoader, DataLoader]:
    rows: Any = [
        dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    ]
    return DataLoader(rows[:-TEST], BATCH, shuffle=True), DataLoader(rows[-TEST:], 100)


def digits() -> tuple[Tensor, Tensor]:
    data = load_digits()
    return torch.tensor(data.images[:, None] / 16).float(), torch.tensor(data.target)


def fit(model: nn.Module, loader: DataLoader, loss: Callable[[Batch], Tensor], epochs: int) -> None:
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, epochs * len(loader))
    for _ in range(epochs):
        for batch in loader:
            optimizer.zero_grad()
            loss(batch).backward()
            optimizer.step()
            schedule.step()


def tiny_vit() -> nn.Module:
    shape = {"image_size": 8, "patch_size": 4, "num_channels": 1, "num_labels": 10}
    return transformers.ViTForImageClassification(transformers.ViTConfig(**shape, **SMALL))


def vit(adversarial: bool) -> robust.Evaluation:
    model = tiny_vit()
    images, labels = digits()
    train, test = loaders(pixel_values=images, labels=labels)
    criterion = robust.AdversarialLoss(0.1, clip=(0, 1))

    def loss(batch: Batch) -> Tensor:
        if adversarial:
            return criterion(model, batch["pixel_values"], batch["labels"])
        return model(**batch).loss

    fit(model, train, loss, epochs=12)
    return robust.evaluate(model, test, 0.1, clip=(0, 1), **SHORT)


def bert(adversarial: bool) -> robust.Evaluation:
    """The label says whether most of a padded text's tokens are odd."""
    config = transformers.BertConfig(vocab_size=20, max_position_embeddings=12, **SMALL)
    model = transformers.BertForSequenceClassification(config)
    tokens = torch.randint(1, 20, (1200, 12))
    mask = (torch.arange(12) < torch.randint(3, 13, (1200, 1))).long()
    labels = (2 * (tokens % 2 * mask).sum(1) > mask.sum(1)).long()
    train, test = loaders(input_ids=tokens * mask, attention_mask=mask, labels=labels)
    criterion = robust.AdversarialLoss(0.01)

    def classify(embeddings: Tensor, **side_inputs: Tensor) -> Any:
        return model(inputs_embeds=embeddings, **side_inputs)

    def unpack(batch: Batch) -> tuple[Tensor, Tensor, Batch]:
        embeddings = model.get_input_embeddings()(batch["input_ids"])
        return embeddings, batch["labels"], {"attention_mask": batch["attention_mask"]}

    def loss(batch: Batch) -> Tensor:
        if not adversarial:
            return model(**batch).loss
        embeddings, labels, side_inputs = unpack(batch)
        return criterion(classify, embeddings, labels, side_inputs=side_inputs)

    fit(model, train, lambda batch: model(**batch).loss, epochs=3)  # in place of pretraining
    fit(model, train, loss, epochs=3)
    found = robust.evaluate(classify, test, 0.01, unpack=unpack, **SHORT)
    embedded = [{"inputs_embeds": x, "labels": y, **side} for x, y, side in map(unpack, test)]
    assert robust.evaluate(model, embedded, 0.01, **SHORT) == found
    return found


class Classifier(LightningModule):
    def __init__(self, adversarial: bool) -> None:
        super().__init__()
        hidden = nn.Linear(64, 64), nn.BatchNorm1d(64), nn.ReLU()
        self.net = nn.Sequential(nn.Flatten(), *hidden, nn.Linear(64, 10))
        self.criterion, self.adversarial = robust.AdversarialLoss(0.1, clip=(0, 1)), adversarial

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)

    def training_step(self, batch: Batch) -> Tensor:
        if self.adversarial:
            return self.criterion(self, batch["x"], batch["y"])
        return F.cross_entropy(self(batch["x"]), batch["y"])

    def validation_step(self, batch: Batch) -> None:
        self.log("worst_loss", self.criterion(self, batch["x"], batch["y"]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.01)


def lightning(adversarial: bool) -> robust.Evaluation:
    images, labels = digits()
    train, test = loaders(x=images, y=labels)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    with tempfile.TemporaryDirectory() as folder:
        trainer = Trainer(max_epochs=10, accelerator="cpu", default_root_dir=folder, **quiet)
        trainer.fit(Classifier(adversarial), train, test)
        (file,) = Path(folder).rglob("*.ckpt")
        model = Classifier.load_from_checkpoint(file, adversarial=adversarial)
    trainer.validate(model, test, verbose=False)  # in inference mode
    assert model.criterion.get_extra_state()["calls"] == adversarial * 10 * len(train)
    return robust.evaluate(model, test, 0.1, clip=(0, 1), **SHORT)


def main() -> None:
    torch.set_num_threads(1)
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("error", message="the model")
    rows = []
    for run in (vit, bert, lightning):
        rows.append([run.__name__])
        for adversarial in (False, True):
            torch.manual_seed(0)
            found = run(adversarial)
            rows[-1].append(f"{100 * found.clean_accuracy:.1f}, {100 * found.robust_accuracy:.1f}")
    print_table(["Model", "Plain: clean, robust %", "Adversarial: clean, robust %"], rows)


if __name__ == "__main__":
    main()
