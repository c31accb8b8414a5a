"""The paper's step for minibatches, as a torch optimizer."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torchmmx._inner import in_group

from .._board import Log, Writer, write_row_curves
from . import adam
from .estimates import TuningSchedule
from .rows import Rows, keeping_zero_gradients, pool_rows, stack_rows
from .unmet import UnmetConstraints
from .weighting import RowCounts, Weighting

_FORMAT = 2
_NORM_MEMORY = 0.98  # per step, of the gradient's norm before and after clipping
_OWN_ATTRIBUTES = (
    "_log", "_scaler", "_schedule", "_weighting", "_norms", "_raw_norm", "_complete", "_spoiled",
    "_unmet",
)  # fmt: skip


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
        self._log, self._scaler = Log(writer, log_every), scaler
        self._schedule = TuningSchedule()
        self._weighting: Weighting | None = None
        self._unmet: UnmetConstraints | None = None
        settings = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        super().__init__(params, settings | {"bounds": bounds})
        first = self._parameters()[0]
        dtype = torch.float32 if first.device.type == "mps" else torch.float64
        # Running norms of the gradient, as `backward` leaves it per batch and as `step` finds it.
        self._norms = first.new_zeros(2, dtype=dtype)
        self._raw_norm = self._norms.new_zeros(())
        # Whether this step's batches had every row, and how many steps a missing row made NaN.
        self._complete = first.new_ones((), dtype=torch.bool)
        self._spoiled = first.new_zeros((), dtype=torch.float32)

    def __getstate__(self) -> dict[str, Any]:
        # Not the whole __dict__, where a scheduler keeps a wrapper that is bound to this object.
        return super().__getstate__() | {name: getattr(self, name) for name in _OWN_ATTRIBUTES}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        adam.check_group(group)
        self.param_groups.append(group)

    @property
    def weights(self) -> Tensor:
        """β, the running weight of each loss. Empty before the first ``backward``."""
        return self._estimates()[0]

    @property
    def multipliers(self) -> dict[str, Any]:
        """Running estimates, with the keys and signs of ``Result.multipliers``.

        ``lower`` and ``upper`` are a dict for named parameters, a tensor for a single one, and
        otherwise a list.
        """
        _, eq, ineq = self._estimates()
        names = [name for group in self.param_groups for name in group.get("param_names", ())]
        forces = [
            adam.bound_forces(group, parameter, self.state.get(parameter, {}))
            for group in self.param_groups
            for parameter in group["params"]
        ]
        found: dict[str, Any] = {"eq": eq, "ineq": ineq, "for_all": eq[:0]}
        for key, side in zip(("lower", "upper"), zip(*forces, strict=True), strict=True):
            parts = [force / self._clipping().to(force) for force in side]
            unnamed = parts[0] if len(parts) == 1 else parts
            found[key] = dict(zip(names, parts, strict=True)) if names else unnamed
        return found

    def backward(self, losses: Rows, eq: Rows | None = None, ineq: Rows | None = None) -> None:
        """Add the gradient of this batch's weighted rows to ``.grad``.

        Each argument is a tensor of any shape, or a list of tensors, with the same number of
        entries in every call. A NaN marks a row that this batch says nothing about.
        """
        rows, sizes = stack_rows({"losses": losses, "eq": eq, "ineq": ineq}, self._norms.device)
        weighting, schedule = self._weighting_for(sizes), self._schedule
        values, shares, complete = pool_rows(rows.detach().to(self._norms))
        self._complete = self._complete & complete if schedule.batches else complete
        # Rows that few batches have count for more in those that do.
        shares = shares * weighting.values.gap
        weighting.values.add(values, weighting.model.value_rates)
        with keeping_zero_gradients(rows):
            if not schedule.batches:
                schedule.begin_step(len(values), adam.largest_lr(self))
                if schedule.tuning:
                    self._tune(weighting, rows, values)
            if len(values) > 1 and schedule.steps:
                weighting.solve(exact=schedule.reviewing and not schedule.batches)
            rows.backward(self._scaled(weighting.latest * shares).to(rows.dtype))
        schedule.batches += 1
        if schedule.tuning:
            self._raw_norm = self._gradient_norm() / self._scaled(torch.ones_like(self._raw_norm))

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._schedule.batches = 0  # a GradScaler may have skipped the step

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move the parameters. A ``closure`` calls ``zero_grad`` and ``backward`` first."""
        with torch.enable_grad():
            returned = None if closure is None else closure()
        weighting, schedule = self._weighting, self._schedule
        if weighting is None or not schedule.batches:
            if any(parameter.grad is not None for parameter in self._parameters()):
                raise RuntimeError(
                    "call optimizer.backward(losses, eq=..., ineq=...) before each step, in place "
                    "of loss.backward()"
                )
            return returned
        with torch.no_grad():
            norm = self._gradient_norm()
            skip = (~(self._complete | (norm < torch.inf))).float()
            adam.step(self, skip)
        weighting.advance()
        self._spoiled = self._spoiled + skip
        if schedule.tuning:
            norms = torch.stack([self._raw_norm / schedule.batches, norm.to(self._norms)])
            norms = self._norms.lerp(norms, 1 - _NORM_MEMORY**schedule.interval)
            self._norms = norms.where(norms.isfinite().all(), self._norms)
        if self._log.due(schedule.steps):
            means = weighting.values.mean.where(weighting.values.sightings > 0, torch.nan)
            write_row_curves(
                self._log, means, weighting.centre, list(weighting.sizes), schedule.steps
            )
        lr, review = adam.largest_lr(self), schedule.reviewing
        schedule.end_step(sum(weighting.sizes), lr)
        if review:
            self._review(weighting)
        if self._unmet is not None:
            self._unmet.after_step(lr, review)
        return returned

    def state_dict(self) -> dict[str, Any]:
        own = {"version": _FORMAT, **asdict(self._schedule), "sizes": None}
        own |= {"norms": self._norms, "spoiled": self._spoiled}
        if self._weighting is not None:
            own |= {"sizes": list(self._weighting.sizes), **self._weighting.to_state()}
        return super().state_dict() | {"minimax": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = state_dict.get("minimax", {})
        if own.get("version") not in (1, _FORMAT):
            raise ValueError(
                f"this state has format {own.get('version')!r}, and only formats 1 and {_FORMAT} "
                "of MinimaxOptimizer can be read; load it with the optimizer that saved it"
            )
        super().load_state_dict({k: v for k, v in state_dict.items() if k != "minimax"})
        for parameter, state in self.state.items():
            state["step"] = state["step"].to(parameter.device)
        self._schedule = TuningSchedule.from_state(own)
        self._norms, self._spoiled = own["norms"].to(self._norms), own["spoiled"].to(self._spoiled)
        self._weighting = self._unmet = None
        if own["sizes"] is not None:
            weighting = self._weighting_for(RowCounts(*own["sizes"]))
            if own["version"] == 1:
                # It has no covariances, and its Q is of another form: the next step builds one.
                own = weighting.to_state() | own | weighting.model._asdict()
                own["covariance"] = own["variance"].diag()
                own["value_rates"] = (own["value_rate"] * own["gap"]).clamp_max(1).diag()
            weighting.load_state(own)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _weighting_for(self, sizes: RowCounts) -> Weighting:
        if self._weighting is None:
            self._weighting = Weighting(sizes, self._norms)
            self._unmet = UnmetConstraints(self._weighting) if sizes.eq or sizes.ineq else None
        if sizes != self._weighting.sizes:
            raise ValueError(
                f"backward got {sizes._asdict()} rows, but earlier calls had "
                f"{self._weighting.sizes._asdict()}; pass NaN for a row that a batch lacks"
            )
        return self._weighting

    def _estimates(self) -> tuple[Tensor, ...]:
        like = self._parameters()[0]
        if self._weighting is None:
            return (like.new_empty(0),) * len(RowCounts._fields)
        dtype = torch.promote_types(like.dtype, torch.float32)
        return self._weighting.centre.to(dtype, copy=True).split(list(self._weighting.sizes))

    def _scaled(self, weights: Tensor) -> Tensor:
        return weights if self._scaler is None else self._scaler.scale(weights)

    def _gradient_norm(self) -> Tensor:
        gradients = [adam.dense(p.grad) for p in self._parameters() if p.grad is not None]
        if not gradients:
            return self._norms.new_zeros(())
        norms = [norm.to(self._norms.device) for norm in torch._foreach_norm(gradients)]
        return torch.linalg.vector_norm(torch.stack(norms).to(self._norms))

    def _clipping(self) -> Tensor:
        """What clipping and accumulation multiply the gradient of one batch by."""
        return (self._norms[1] / self._norms[0]).where((self._norms > 0).all(), 1)

    def _tune(self, weighting: Weighting, rows: Tensor, values: Tensor) -> None:
        """Bring the estimates up to date, and build problem (10) from them."""
        means, counts = weighting.summarise()
        if self._unmet is not None:
            self._unmet.add_batches(means, counts)
        parameters = [parameter for _, parameter in adam.trained(self)]
        if len(rows) == 1 or not parameters:
            return
        size = adam.metric_size(self, rows.device)
        if self._schedule.rows_due:
            self._measure(weighting, rows, values.isfinite(), parameters, size)
        momentum = max(group["betas"][0] for group in self.param_groups)
        size = size.to(self._norms) / self._clipping()
        weighting.tune(adam.largest_lr(self), momentum, size, self._schedule)

    def _measure(
        self,
        weighting: Weighting,
        rows: Tensor,
        present: Tensor,
        parameters: list[Tensor],
        size: Tensor,
    ) -> None:
        """One more backward pass for each row that is due. They leave `.grad` alone."""
        shape, sketches = adam.metric_shape(self, size), []
        due = weighting.overdue(self._schedule.rows_due, present)
        chosen = self._scaled(rows.detach().isfinite().diag()[due].to(self._norms))
        for weights in chosen.to(rows.dtype):
            gradients = torch.autograd.grad(
                rows, parameters, weights, retain_graph=True, materialize_grads=True
            )
            flat = torch.cat([adam.dense(part).flatten().to(shape) for part in gradients])
            sketches.append(weighting.gradients.sketch(flat.mul_(shape)))
        totals = torch.cat([torch.stack(sketches), chosen.sum(1, keepdim=True)], 1)
        if in_group():
            dist.all_reduce(totals)
        means = totals[:, :-1] / totals[:, -1:]
        weighting.gradients.update(due, means, weighting.values.gap, present)

    def _review(self, weighting: Weighting) -> None:
        """The host's look at the device."""
        flags = torch.stack([weighting.behind, self._spoiled > 0])
        self._schedule.catching_up, spoiled = flags.tolist()
        if spoiled:
            self._spoiled = torch.zeros_like(self._spoiled)
            raise FloatingPointError(
                "a row that was NaN or infinite made the whole gradient NaN, and those steps were "
                "skipped. If the row's group was absent, divide last, as in (losses @ members) / "
                "counts, or divide by counts.clamp_min(1) and put the NaN in with torch.where"
            )
