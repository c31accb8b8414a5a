"""`MinimaxOptimizer`: the solver's step for minibatches, as a torch optimizer.

`backward` stacks a batch's losses and constraints into rows (`rows`), adds their values to running
estimates (`estimates`), solves for their weights (`weighting`), and differentiates the weighted
sum. `step` is Adam's step on that gradient (`adam`).

Every few steps a *tuning* builds the weights' problem afresh: it takes some rows' own gradients
(`measuring`), and sets how firmly each row is corrected (`damping`, `pace`). Most steps never wait
for the device, so flags are kept in tensors, and read only in an occasional *review*, which also
looks for constraints that will not be met (`unmet`).
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from .._board import Log, Writer, write_row_curves
from . import adam
from .damping import AdamScale
from .measuring import measure
from .rows import Rows, keeping_zero_gradients, pool_rows, stack_rows
from .run import RunState, join_state, split_state
from .shards import local, whole
from .weighting import RowCounts, Weighting

_NORM_MEMORY = 0.98  # the share of the running norms of the gradient that one step keeps
# What a pickle or a copy holds, besides the state of every torch optimizer.
_OWN_ATTRIBUTES = ("_log", "_scaler", "_run")


class MinimaxOptimizer(Optimizer):
    """Minimises the largest of several losses under ``eq == 0``, ``ineq <= 0`` and bounds.

    Call ``optimizer.backward(losses, eq=g, ineq=h)`` in place of ``loss.backward()``. It weights
    the rows by the paper's problem (10), with Adam's diagonal as the Hessian, and ``step`` takes
    Adam's step on that weighted sum. There is no dual learning rate or penalty, and the scale of a
    constraint does not matter. Let ``lr`` decay to zero: the violation falls with it. A warning
    names constraints that are clearly broken by then, or that have stopped improving.

    Under torch.distributed ``backward`` pools the ranks' rows, so every rank must call it.

    Args:
        params: Parameters, or groups of them, which may set any of the next five for themselves.
        lr, betas, eps, weight_decay: As in ``torch.optim.Adam``.
        bounds: (lower, upper): numbers, tensors that broadcast to each parameter, or None.
        scaler: The ``GradScaler`` of a float16 run. ``backward`` then takes unscaled rows.
        writer: A SummaryWriter for the losses, weights, multipliers and violations.
        log_every: Steps between points of the curves.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-2,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        bounds: tuple[Any, Any] | None = None,
        scaler: torch.amp.GradScaler | None = None,
        writer: Writer | None = None,
        log_every: int = 50,
    ) -> None:
        self._log = Log(writer, log_every)
        self._scaler = scaler
        settings = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        super().__init__(params, settings | {"bounds": bounds})
        self._run = RunState.initial(self._parameters()[0])

    def __getstate__(self) -> dict[str, Any]:
        # Not the whole __dict__, where a scheduler keeps a wrapper that is bound to this object.
        return super().__getstate__() | {name: getattr(self, name) for name in _OWN_ATTRIBUTES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_schedule" in state:  # pickled when the optimizer held these fields itself
            held = {field.name: state.pop(f"_{field.name}") for field in fields(RunState)}
            state["_run"] = RunState(**held)
        super().__setstate__(state)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        # Torch has filled in the defaults. A group that fails the check must not stay.
        group = self.param_groups.pop()
        adam.check_group(group)
        self.param_groups.append(group)

    @property
    def weights(self) -> Tensor:
        """β, the running weight of each loss. Empty before the first ``backward``."""
        return self._weights_by_kind()[0]

    @property
    def multipliers(self) -> dict[str, Any]:
        """Running estimates, with the keys and signs of ``Result.multipliers``.

        ``lower`` and ``upper`` are a dict for named parameters, a tensor for a single one, and
        otherwise a list.
        """
        _, eq, ineq = self._weights_by_kind()
        lower, upper = [], []
        clipping = self._clipping_factor()
        for group in self.param_groups:
            for parameter in group["params"]:
                state = self.state.get(parameter, {})
                at_lower, at_upper = adam.bound_multipliers(group, parameter, state)
                lower.append(at_lower / clipping.to(at_lower))
                upper.append(at_upper / clipping.to(at_upper))
        bounds = {"lower": self._like_parameters(lower), "upper": self._like_parameters(upper)}
        return {"eq": eq, "ineq": ineq, "for_all": eq[:0]} | bounds

    def backward(self, losses: Rows, eq: Rows | None = None, ineq: Rows | None = None) -> None:
        """Add the gradient of this batch's weighted rows to ``.grad``.

        Each argument is a tensor of any shape, or a list of tensors, with the same number of
        entries in every call. A NaN marks a row that this batch says nothing about. A row that
        overflows is left out with a warning, and is an error if it still does as the run ends.
        """
        run = self._run
        rows, sizes = stack_rows(losses, eq, ineq, run.norms.device)
        weighting = run.weighting_for(sizes)
        schedule = run.schedule
        is_first_batch = not schedule.batches  # of this step
        own_values = rows.detach().to(run.norms)
        if run.unmet is not None:
            run.unmet.non_finite.add(own_values)
        values, factors, complete = pool_rows(own_values)
        run.complete = complete if is_first_batch else run.complete & complete
        # Rows that few batches have count for more in those that do.
        factors = factors * weighting.values.gap
        weighting.values.add(values, weighting.problem.value_rates)
        with keeping_zero_gradients(rows):
            if is_first_batch:
                schedule.begin_step(len(values), adam.largest_lr(self))
                if schedule.tuning:
                    self._tune(weighting, rows, values)
            # A single loss has the weight 1, and before the first step there is no metric.
            if len(values) > 1 and schedule.steps:
                weighting.solve(exact=schedule.reviewing and is_first_batch)
            rows.backward(self._scaled(weighting.latest * factors).to(rows.dtype))
        schedule.batches += 1
        if schedule.tuning:
            loss_scale = self._scaled(torch.ones_like(run.raw_norm))
            run.raw_norm = self._gradient_norm() / loss_scale

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._run.schedule.batches = 0  # a GradScaler may have skipped the step

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move the parameters. A ``closure`` calls ``zero_grad`` and ``backward`` first."""
        run = self._run
        with torch.enable_grad():
            returned = None if closure is None else closure()
        weighting, schedule = run.weighting, run.schedule
        if weighting is None or not schedule.batches:
            self._step_without_rows()
            return returned
        with torch.no_grad():
            norm = self._gradient_norm()
            # If no row was missing, a NaN is the model's own, and is passed on as Adam would.
            skip = (~run.complete & ~norm.isfinite()).float()
            adam.step(self, skip)
        weighting.advance()
        run.spoiled = run.spoiled + skip
        if schedule.tuning:
            self._update_norms(norm)
        if self._log.due(schedule.steps):
            means = weighting.values.mean.where(weighting.values.sightings > 0, torch.nan)
            counts = list(weighting.sizes)
            write_row_curves(self._log, means, weighting.centre, counts, schedule.steps)
        lr = adam.largest_lr(self)
        review = schedule.reviewing  # read before the step is counted
        schedule.end_step(sum(weighting.sizes), lr)
        if review:
            self._review(weighting)
        if run.unmet is not None:
            run.unmet.after_step(lr, review)
        return returned

    def state_dict(self) -> dict[str, Any]:
        return join_state(super().state_dict(), self._run.to_state())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        torch_state, own = split_state(state_dict)
        super().load_state_dict(torch_state)
        keys = [key for group in torch_state["param_groups"] for key in group["params"]]
        for key, parameter in zip(keys, self._parameters(), strict=False):
            adam.finish_loading(self, parameter, torch_state["state"].get(key, {}))
        self._run.load_state(own)

    def _step_without_rows(self) -> None:
        """Refuse a gradient that `backward` did not make, except in a first step at lr = 0.

        That is how torch.distributed.checkpoint asks a new optimizer to create its state.
        """
        with_gradient = [p for p in self._parameters() if p.grad is not None]
        asks_for_state = not self.state and adam.largest_lr(self) == 0
        if with_gradient and not asks_for_state:
            raise RuntimeError(
                "call optimizer.backward(losses, eq=..., ineq=...) before each step, in place "
                "of loss.backward()"
            )
        for parameter in with_gradient:
            adam.state_of(self, parameter)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _like_parameters(self, tensors: list[Tensor]) -> Any:
        """One tensor for each parameter, in the form that `multipliers` describes."""
        names = [name for group in self.param_groups for name in group.get("param_names", ())]
        if names:
            return dict(zip(names, tensors, strict=True))
        return tensors[0] if len(tensors) == 1 else tensors

    def _weights_by_kind(self) -> tuple[Tensor, ...]:
        """Copies of the running weights of the losses, the equalities and the inequalities."""
        like = local(self._parameters()[0])
        if self._run.weighting is None:
            return (like.new_empty(0),) * len(RowCounts._fields)
        dtype = torch.promote_types(like.dtype, torch.float32)
        return self._run.weighting.centre.to(dtype, copy=True).split(
            list(self._run.weighting.sizes)
        )

    def _scaled(self, weights: Tensor) -> Tensor:
        """`weights` times the GradScaler's loss scale, if there is one."""
        return weights if self._scaler is None else self._scaler.scale(weights)

    def _gradient_norm(self) -> Tensor:
        gradients = [adam.dense(p.grad) for p in self._parameters() if p.grad is not None]
        if not gradients:
            return self._run.norms.new_zeros(())
        gradients = [gradient.to(adam.working_dtype(gradient)) for gradient in gradients]
        norms = [whole(norm).to(self._run.norms.device) for norm in torch._foreach_norm(gradients)]
        return torch.linalg.vector_norm(torch.stack(norms).to(self._run.norms))

    def _update_norms(self, norm: Tensor) -> None:
        """Take in the gradient's `norm` in a tuning step, unless it has overflowed."""
        run = self._run
        latest = torch.stack([run.raw_norm / run.schedule.batches, norm.to(run.norms)])
        norms = run.norms.lerp(latest, 1 - _NORM_MEMORY**run.schedule.interval)
        run.norms = norms.where(norms.isfinite().all(), run.norms)

    def _clipping_factor(self) -> Tensor:
        """What clipping and accumulation multiply the gradient of one batch by."""
        run = self._run
        before, after = run.norms
        return (after / before).where((run.norms > 0).all(), 1)

    def _tune(self, weighting: Weighting, rows: Tensor, values: Tensor) -> None:
        """Bring the estimates up to date, and build the weights' problem from them."""
        means, counts = weighting.summarise()
        if self._run.unmet is not None:
            self._run.unmet.add_batches(means, counts)
        has_metric = self._run.schedule.steps > 0 and any(adam.trained(self))
        if len(rows) == 1 or not has_metric:
            return
        size = adam.metric_size(self, rows.device)
        if self._run.schedule.rows_due:
            self._measure(weighting, rows, values.isfinite(), size)
        momentum = max(group["betas"][0] for group in self.param_groups)
        # Adam has seen clipped gradients, while the rows' own are measured without clipping.
        size = size.to(self._run.norms) / self._clipping_factor()
        weighting.tune(AdamScale(adam.largest_lr(self), momentum, size), self._run.schedule)

    def _measure(self, weighting: Weighting, rows: Tensor, present: Tensor, size: Tensor) -> None:
        """Take the gradients of the rows that are due. `present` masks those that a rank has."""
        due = weighting.overdue(self._run.schedule.rows_due, present)
        seeds = self._scaled(rows.detach().isfinite().diag()[due].to(self._run.norms))
        sketches, extent = measure(self, rows, seeds, size, weighting.gradients)
        weighting.gradients.update(due, sketches, weighting.values.gap, present)
        unclipped = extent.matching_weight / self._clipping_factor()
        weighting.pace.update(due, extent._replace(matching_weight=unclipped))

    def _review(self, weighting: Weighting) -> None:
        """Wait for the device, to learn whether rows need measuring and if steps were skipped."""
        flags = torch.stack([weighting.needs_measurements, self._run.spoiled > 0])
        self._run.schedule.catching_up, spoiled = flags.tolist()
        if spoiled:
            self._run.spoiled = torch.zeros_like(self._run.spoiled)
            raise FloatingPointError(
                "a row that was NaN or infinite made the whole gradient NaN, and those steps were "
                "skipped. If the row's group was absent, divide last, as in (losses @ members) / "
                "counts, or divide by counts.clamp_min(1) and put the NaN in with torch.where. "
                "If it overflowed, sum in float32 or take its logarithm"
            )
