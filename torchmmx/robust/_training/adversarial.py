"""`AdversarialLoss`: the training loss at each example's worst case.

`Madry` (Madry et al., 2018) and `Trades` (Zhang et al., 2019) say what is maximised over the
perturbations of one batch, and what is then trained on. The search is in `warm_starts`.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchmmx._arguments import check_count, check_nonnegative
from torchmmx._remedies import warn_caller

from .._attack import Clip, Eps, Finding, Objective, Region, ThreatModel, Transform, loss_goal
from .._batches import checked_targets
from .._board import CURVES_PER_PICTURE, Log, Writer
from .._models import (
    IGNORED,
    ROW_ERRORS,
    Divergence,
    Forward,
    LogitReader,
    Loss,
    Model,
    SideInputs,
    as_labels,
    borrowed,
    class_kl,
    cross_entropy,
    cross_entropy_surrogate,
    divergence_for,
    labelled_mean,
    means_and_counts,
    scores_in,
)
from .packing import DICT_FORMAT, packed, unpacked
from .warm_starts import PerturbationCache, WarmStartedPGD

_CALLS_PER_POOL = 64  # that draw from the same points of a set, which can be costly to make


class AdversarialLoss(nn.Module):
    """``criterion(model, inputs, targets)``: the loss at the worst inputs found within ``eps``.

    The search for an example goes on from where its last visit ended, with a part drawn anew, so
    a step or two per visit do the work of many from a random point. Examples are recognised by
    their content. A batch of new ones, as under random augmentation, gets one more step.
    Now and then a fresh and stronger search audits the result. Steps are added while the search
    falls behind it, and dropped when it keeps up.
    Under a custom ``loss``, the mirror image of each start is tried too.

    In a set that is no ball around the inputs, each example takes the worst of three members,
    which are drawn mostly on the boundary. Only in more than six dimensions does it climb on.
    In fewer, and by default, a classifier trains on single draws until it gets three in four right.

    The search runs with the model in eval mode; the returned loss comes from one pass in the
    model's own mode. After ``criterion.eval()`` a call changes no state and logs nothing.

    Args:
        eps: The radius of the ball around each example, or a tensor of radii that broadcasts.
            Or any set, such as a Box, of which each example gets its own worst member y.
            May be changed between calls.
        norm: "linf" or "l2", for a radius.
        clip: (lower, upper) limits on the inputs: numbers, tensors that broadcast, or None.
        method: "madry" is loss(worst). "trades" is loss(clean) + beta * KL(clean ‖ worst),
            where for a regression the loss between the two predictions stands for the KL.
        beta: The weight of the divergence in TRADES.
        loss: ``loss(outputs, targets)``, one value per example. Cross-entropy by default.
        steps: The fewest ascent steps at a visit. By default 1 in a ball, 0 in a set of up to six
            dimensions, and 2 in a larger one. With 0 there is no audit, and no gradient is needed.
        reduction: "mean", "sum", or "none" for one value per example. An example's value is its
            mean over the labelled pixels or tokens, and "mean" is over all of those in the batch.
        memory: Bytes of host memory for warm starts, at one byte per input component.
        seed: Seeds the random starts. The global generator is not used.
        writer: A SummaryWriter for the clean and worst-case loss, the audits and pictures.
        log_every: Calls between points of the curves. Pictures are ten times rarer.
        transform: ``transform(inputs, y)`` gives the inputs as the members y of the set change
            them, with one y for each row. It gets both in at least float32. By default y is added
            to the flattened inputs.
    """

    def __init__(
        self,
        eps: Eps,
        norm: str = "linf",
        clip: Clip = None,
        *,
        method: str = "madry",
        beta: float = 6.0,
        loss: Loss | None = None,
        steps: int | None = None,
        reduction: str = "mean",
        memory: int = 2**28,
        seed: int = 0,
        writer: Writer | None = None,
        log_every: int = 50,
        transform: Transform | None = None,
    ) -> None:
        super().__init__()
        self._threat = ThreatModel(norm, clip, transform, ascends=steps != 0)
        self._threat.check(eps)
        check_nonnegative(beta, "beta")
        if steps is not None:
            check_count(steps, "steps", least=0)
        check_count(seed, "seed", least=0)
        check_count(memory, "memory", least=0)
        if method not in ("madry", "trades"):
            raise ValueError(f'method must be "madry" or "trades", not {method!r}')
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f'reduction must be "mean", "sum" or "none", not {reduction!r}')
        self.eps = eps
        self._reduction = reduction
        self._trades = method == "trades"
        self._beta = beta
        self._loss = loss
        self._search = WarmStartedPGD(steps, PerturbationCache(memory), mirror=loss is not None)
        self._seed = int(seed)
        self._calls = 0  # in training mode
        self._log = Log(writer, log_every)

    def forward(
        self, model: Model, inputs: Tensor, targets: Tensor, *, side_inputs: SideInputs = None
    ) -> Tensor:
        """``side_inputs`` are keyword arguments of the model, such as an attention mask."""
        pool_seed = hash((self._seed, self._calls // _CALLS_PER_POOL))
        region = self._threat.around(inputs, self.eps, pool_seed)
        in_own_mode = Forward.of(model, inputs, side_inputs)
        # The mode is read now: if this is a submodule of the model, the search changes it.
        call = self._calls if self.training else None
        if call == 0 and region.rounds_away(inputs.dtype):
            warn_caller(Finding.ROUNDED.value)
        # Seeded by the call's number, so that a resumed run draws the same.
        generator = torch.Generator(inputs.device).manual_seed(hash((self._seed, self._calls)))
        with borrowed(in_own_mode) as forward:
            targets = checked_targets(targets, inputs)
            method = self._method_for(targets)
            objective = method.objective(forward, region.center.clone())
            is_log_odds = self._loss is None and not self._trades
            offset = self._search.search(
                objective, region, targets, generator, call, is_log_odds, forward.is_sharded
            )
            if call is not None:
                self._report(method, forward, region, offset)
                self._calls += 1
        worst = region.training_inputs(offset, inputs)
        losses, counts = method.training_losses(in_own_mode, inputs, worst.to(inputs.dtype))
        if self._reduction == "none":
            return losses
        return _mean_of_terms(losses, counts) if self._reduction == "mean" else losses.sum()

    def get_extra_state(self) -> dict[str, Any]:
        # Not buffers: their size changes, and DDP would copy rank 0's over the other ranks'.
        counters = {"version": DICT_FORMAT, "seed": self._seed, "calls": self._calls}
        return counters | self._search.state_dict()

    def set_extra_state(self, state: Tensor | dict[str, Any]) -> None:
        state = unpacked(state)
        self._search.load_state_dict(state)
        self._seed, self._calls = state["seed"], state["calls"]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *rest)
        destination[prefix + "_extra_state"] = packed(destination[prefix + "_extra_state"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_pursuit" in state:  # pickled by the second release
            state["_search"] = state.pop("_pursuit")
        elif "_search" not in state:  # by the first, whose search had no class of its own
            mirror = state["_loss"] is not None
            state["_search"] = WarmStartedPGD(state.pop("_steps"), state.pop("_memory"), mirror)
        if "_threat" not in state:  # by either
            state["_threat"] = ThreatModel(state.pop("_norm"), state.pop("_clip"), None, True)
        super().__setstate__(state)

    def _method_for(self, targets: Tensor) -> "Madry":
        if self._trades:
            return Trades(targets, self._loss, self._beta)
        return Madry(targets, self._loss)

    def _report(self, method: "Madry", forward: Forward, region: Region, offset: Tensor) -> None:
        if self._search.gap is not None:
            audit = {"search_gap": self._search.gap, "search_steps": self._search.steps_taken}
            self._log.scalars("train", audit, self._calls)
        # Only rank 0 logs, and it cannot call a sharded model alone.
        if not self._log.due(self._calls) or forward.is_sharded:
            return
        clean, worst = region.center, region.inputs(offset)
        losses = {
            "clean_loss": _mean_of_terms(*method.losses_at(forward, clean)).detach(),
            "worst_loss": _mean_of_terms(*method.losses_at(forward, worst)).detach(),
        }
        self._log.scalars("train", losses, self._calls)
        if self._log.due(self._calls, CURVES_PER_PICTURE):
            self._log.picture("train", clean, worst, self._calls)


def _mean_of_terms(losses: Tensor, counts: Tensor) -> Tensor:
    """The mean over all terms of a batch, from each example's mean and number of terms."""
    return (losses * counts).sum() / counts.sum().clamp_min(1)


class Madry:
    """Trains one batch on loss(worst), where the worst inputs maximise that loss."""

    def __init__(self, targets: Tensor, loss: Loss | None) -> None:
        self._targets = targets
        self._loss = loss
        self._read = LogitReader()
        self._labels: Tensor | None = None

    def objective(self, forward: Forward, clean: Tensor) -> Objective:
        """What the search maximises. Call this before `training_losses`."""
        if self._loss is not None:
            return loss_goal(forward, self._targets, self._loss).objective()

        def surrogate(inputs: Tensor) -> Tensor:
            _, logits = self._read(forward, inputs, self._targets)
            return cross_entropy_surrogate(logits, self._labels_for(logits))

        return surrogate

    def losses_at(self, forward: Forward, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Each example's loss at ``inputs``, and the number of terms that it is the mean of."""
        if self._loss is not None:
            return means_and_counts(self._loss, forward(inputs), self._targets)
        if self._read.probabilities is None:
            # No search has called the model. The reader would ask for a gradient in the inputs, but
            # the parameters give this pass a graph already.
            _, logits = self._read.from_outputs(forward(inputs), forward, inputs, self._targets)
        else:
            _, logits = self._read(forward, inputs, self._targets)
        return cross_entropy(logits, self._labels_for(logits))

    def training_losses(
        self, forward: Forward, clean: Tensor, worst: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What is trained on, in the form of `losses_at`."""
        return self.losses_at(forward, worst)

    def _labels_for(self, logits: Tensor) -> Tensor:
        # Checked once, since a check makes the host wait for a GPU.
        if self._labels is None:
            self._labels = as_labels(self._targets, logits)
        return self._labels


class Trades(Madry):
    """Trains one batch on loss(clean) + β D(clean ‖ worst), where the worst inputs maximise D.

    D is the divergence between the two predictions that goes with the loss.
    """

    # `objective` sets these, as they depend on the model.
    _divergence: Divergence
    _single_pass: bool  # whether the clean and the worst inputs can go through it as one batch

    def __init__(self, targets: Tensor, loss: Loss | None, beta: float) -> None:
        super().__init__(targets, loss)
        self._beta = beta

    def objective(self, forward: Forward, clean: Tensor) -> Objective:
        self._divergence = class_kl
        if self._loss is None:
            at_clean = self._read(forward, clean, self._targets)[1].detach()
        else:
            # The reader tells probabilities from logits by autograd's graph.
            traced = clean.detach().requires_grad_()
            outputs = forward(traced)
            at_clean = scores_in(outputs, len(clean)).detach()
            self._divergence = divergence_for(self._loss, at_clean, self._targets)
            if self._divergence is class_kl:  # it compares logits, in the reader's layout
                _, logits = self._read.from_outputs(outputs, forward, traced, self._targets)
                at_clean = logits.detach()
        is_module = isinstance(forward.model, nn.Module)
        self._single_pass = is_module or self._takes_double_batch(forward, clean)

        def divergence(inputs: Tensor) -> Tensor:
            _, scores = self._predict(forward, inputs, self._targets)
            return self._mean_divergence(scores, at_clean)

        return divergence

    def training_losses(
        self, forward: Forward, clean: Tensor, worst: Tensor
    ) -> tuple[Tensor, Tensor]:
        count, targets = len(clean), self._targets
        if self._single_pass:
            # DDP cannot take two passes through a BatchNorm before one backward pass.
            outputs, scores = self._predict_both(forward, clean, worst)
            at_clean, at_worst = scores.chunk(2)
            if isinstance(outputs, Tensor):
                outputs = outputs[:count]
            else:
                # Other outputs cannot be sliced, so the loss sees both halves, and is cut below.
                targets = torch.cat([targets, targets])
        else:
            outputs, at_clean = self._predict(forward, clean, targets)
            _, at_worst = self._predict(forward, worst, targets)
        if self._loss is None:
            means, counts = cross_entropy(at_clean, self._labels_for(at_clean))
        else:
            means, counts = means_and_counts(self._loss, outputs, targets)
        losses = means[:count] + self._beta * self._mean_divergence(at_worst, at_clean)
        return losses, counts[:count]

    def _predict(self, forward: Forward, inputs: Tensor, targets: Tensor) -> tuple[Any, Tensor]:
        """The outputs, and the scores in them that the divergence compares."""
        if self._divergence is class_kl:
            return self._read(forward, inputs, targets)
        outputs = forward(inputs)
        return outputs, scores_in(outputs, len(inputs))

    def _predict_both(self, forward: Forward, clean: Tensor, worst: Tensor) -> tuple[Any, Tensor]:
        twice = torch.arange(len(clean), device=clean.device).repeat(2)
        return self._predict(forward[twice], torch.cat([clean, worst]), self._targets[twice])

    def _takes_double_batch(self, forward: Forward, clean: Tensor) -> bool:
        """A function that holds a side input of its own takes no batch of twice the size."""
        try:
            return len(self._predict_both(forward, clean, clean)[1]) == 2 * len(clean)
        except ROW_ERRORS:
            return False

    def _mean_divergence(self, scores: Tensor, clean: Tensor) -> Tensor:
        """Each example's divergence, (B,). For classes, the mean is over labelled positions."""
        values = self._divergence(scores, clean)
        if self._divergence is not class_kl:
            return values.mean(1)
        if self._loss is None:
            return labelled_mean(values, self._labels_for(clean))
        labels = self._targets.reshape(values.shape)
        # A function has no `ignore_index`, so a label beyond the classes counts as ignored too.
        ignore_index = getattr(self._loss, "ignore_index", IGNORED)
        ignored = (labels == ignore_index) | (labels >= clean.shape[1])
        return labelled_mean(values, labels.long().masked_fill(ignored, IGNORED))
