"""The optimizer and the losses train, save and resume in each framework.

    python -m experiments.training.frameworks_resume [NAME ...]

Each run is saved half way and taken on by new objects. It must end where an unbroken plain loop
does, and torchmmx must raise no warning. `frameworks_ranks` does the same on two ranks.
"""

import copy
import logging
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import safetensors.torch
import torch
import torch.distributed.checkpoint as dcp
import transformers
from accelerate import Accelerator
from torch import Tensor, nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.utils.data import DataLoader

from experiments.training import frameworks_task as task
from experiments.training.frameworks import tiny_vit
from experiments.training.frameworks_task import EPOCH, Learner, batches, flat, train
from experiments.training.report import print_table

TOLERANCE = 1e-6
EMA_RATE = 0.1

# Each function below trains a new learner from step `start` to `stop`. It first loads from
# `folder` unless `start` is 0, and saves there at the end.


def compiled(learner: Learner, folder: Path, start: int, stop: int) -> None:
    learner.net = torch.compile(learner.net)
    optimizer = learner.new_optimizer()
    if start:
        learner.load_state_dict(torch.load(folder / "model.pt"))
        optimizer.load_state_dict(torch.load(folder / "optimizer.pt"))
    train(learner, optimizer, batches(start, stop))
    torch.save(learner.state_dict(), folder / "model.pt")
    torch.save(optimizer.state_dict(), folder / "optimizer.pt")


class Automatic(pl.LightningModule):
    def __init__(self, learner: Learner) -> None:
        super().__init__()
        self.learner = learner

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.learner.new_optimizer()

    def training_step(self, batch: task.Batch) -> Tensor | None:
        return self.learner(*batch)


class Manual(Automatic):
    def __init__(self, learner: Learner) -> None:
        super().__init__(learner)
        self.automatic_optimization = False

    def training_step(self, batch: task.Batch) -> None:
        (images, labels), optimizer = batch, self.optimizers()
        optimizer.zero_grad()
        if self.learner.kind == "optimizer":
            optimizer.backward(**task.rows(self.learner.net(images), labels))
        else:
            self.manual_backward(self.learner(images, labels))
        optimizer.step()


def lightning(mode: type, learner: Learner, folder: Path, start: int, stop: int) -> None:
    trainer = pl.Trainer(max_epochs=stop // EPOCH, accelerator="cpu", barebones=True)
    file = folder / "last.ckpt"
    trainer.fit(mode(learner), DataLoader(task.epoch(), None), ckpt_path=file if start else None)
    trainer.save_checkpoint(file)


def accelerated(learner: Learner, folder: Path, start: int, stop: int) -> None:
    accelerator = Accelerator(cpu=True)
    model, optimizer = accelerator.prepare(learner, learner.new_optimizer())
    if start:
        accelerator.load_state(folder)
    for batch in batches(start, stop):
        optimizer.zero_grad()
        accelerator.backward(model(*batch))
        optimizer.step()
    accelerator.save_state(folder)


class LossTrainer(transformers.Trainer):
    def compute_loss(self, model: nn.Module, inputs: dict[str, Tensor], **_: Any) -> Tensor:
        return model(**inputs)


def hugging_face(learner: Learner, folder: Path, start: int, stop: int) -> None:
    arguments = transformers.TrainingArguments(
        str(folder),
        max_steps=stop,
        save_steps=task.PAUSE,
        per_device_train_batch_size=task.BATCH,
        use_cpu=True,
        disable_tqdm=True,
        # These three make its steps those of the plain loop.
        lr_scheduler_type="constant",
        max_grad_norm=0,
        train_sampling_strategy="sequential",
    )
    pairs = (pair for batch in task.epoch() for pair in zip(*batch, strict=True))
    examples = [{"images": image, "labels": label} for image, label in pairs]
    optimizers = learner.new_optimizer(), None
    trainer = LossTrainer(learner, arguments, train_dataset=examples, optimizers=optimizers)
    trainer.train(resume_from_checkpoint=start > 0)


def distributed_checkpoint(learner: Learner, folder: Path, start: int, stop: int) -> None:
    """The warm starts of `AdversarialLoss` have no fixed shape, so the criteria are saved apart."""
    net, optimizer = learner.net, learner.new_optimizer()

    def state() -> dict[str, Any]:
        return dict(zip(("net", "optimizer"), get_state_dict(net, optimizer), strict=True))

    if start:
        dcp.load(stored := state(), checkpoint_id=folder / str(start))
        set_state_dict(
            net, optimizer, model_state_dict=stored["net"], optim_state_dict=stored["optimizer"]
        )
        learner.load_state_dict(torch.load(folder / "criteria.pt"), strict=False)
    train(learner, optimizer, batches(start, stop))
    dcp.save(state(), checkpoint_id=folder / str(stop))
    criteria = {k: v for k, v in learner.state_dict().items() if not k.startswith("net.")}
    torch.save(criteria, folder / "criteria.pt")


def safetensors_and_ema(learner: Learner, folder: Path, start: int, stop: int) -> None:
    """An optimizer's state is nested, as Adam's is, and so goes through `torch.save`."""
    average = copy.deepcopy(learner)
    both, optimizer = nn.ModuleList([learner, average]), learner.new_optimizer()
    if start:
        both.load_state_dict(safetensors.torch.load_file(folder / "models.safetensors"))
        optimizer.load_state_dict(torch.load(folder / "optimizer.pt"))
    expected = flat(average.net)
    for batch in batches(start, stop):
        train(learner, optimizer, [batch])
        latest = learner.state_dict()
        for name, value in average.state_dict().items():
            if value.is_floating_point():
                value.lerp_(latest[name], EMA_RATE)
        expected = expected.lerp(flat(learner.net), EMA_RATE)
    torch.testing.assert_close(flat(average.net), expected)
    safetensors.torch.save_file(both.state_dict(), folder / "models.safetensors")
    torch.save(optimizer.state_dict(), folder / "optimizer.pt")


FRAMEWORKS = {
    "lightning-automatic": partial(lightning, Automatic),
    "lightning-manual": partial(lightning, Manual),
    "accelerate": accelerated,
    "hugging-face": hugging_face,
    "distributed-checkpoint": distributed_checkpoint,
    "safetensors-ema": safetensors_and_ema,
    "compile": compiled,
}


def distance(name: str, kind: str) -> float:
    """The largest difference in a parameter between the resumed run and the plain one."""
    build = tiny_vit if name == "hugging-face" else task.mlp
    plain = Learner(kind, build)
    losses = train(plain, plain.new_optimizer(), batches(0, task.STEPS))
    assert sum(losses[-EPOCH:]) < 0.9 * sum(losses[:EPOCH]), "the plain loop has not learnt"
    with tempfile.TemporaryDirectory() as folder:
        for start, stop in ((0, task.PAUSE), (task.PAUSE, task.STEPS)):
            learner = Learner(kind, build)
            if start:  # so that a framework which trained afresh, and did not load, would show
                nn.init.zeros_(next(learner.parameters()))
            FRAMEWORKS[name](learner, Path(folder), start, stop)
    return float((flat(learner.net) - flat(plain.net)).abs().max())


def main() -> None:
    torch.set_num_threads(1)
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("error", message="the model|constraints are broken")
    found = {}
    for name in sys.argv[1:] or FRAMEWORKS:
        found[name] = [distance(name, kind) for kind in task.KINDS]
        print(name, found[name], flush=True)
    table = [[name, *(f"{value:.0e}" for value in pair)] for name, pair in found.items()]
    print_table(["Framework", *task.KINDS], table)
    sys.exit(not all(value < TOLERANCE for pair in found.values() for value in pair))


if __name__ == "__main__":
    main()
