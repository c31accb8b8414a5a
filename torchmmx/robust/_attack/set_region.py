"""The region in which each example is moved by a member y of any set, through a transform."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from .._models import ROW_ERRORS, widened
from .members import Members, RowValues, best_draws
from .region import ClippedInputs, Objective, Region, value_at

Transform = Callable[[Tensor, Tensor], Tensor]
"""``transform(inputs, y)``, with one y for each row of the inputs."""

_ROUNDING = 1e-5  # by which a transform may differ in another batch, relative to its largest entry


class SetRegion(Region):
    """Offsets are points of the set's chart, and stand for ``transform(center, y)``, clipped."""

    contains_center = False  # no y need leave the inputs as they are

    def __init__(self, clean: ClippedInputs, members: Members, transform: Transform | None) -> None:
        """Without ``transform``, y is added to the flattened inputs."""
        super().__init__(clean)
        self.members = members
        self._transform = transform

    def __getitem__(self, examples: Tensor) -> "SetRegion":
        transform = self._transform
        if transform is not None and not self._takes_subsets:
            transform = partial(_through_whole_batch, transform, self.center, examples)
        return SetRegion(self._clean.select(examples), self.members, transform)

    def inputs(self, offset: Tensor) -> Tensor:
        return self._moved(self.center, offset)

    def differentiable_inputs(self, offset: Tensor) -> tuple[Tensor, Tensor]:
        leaf = offset.detach().requires_grad_()
        return self.inputs(leaf), leaf

    def training_inputs(self, offset: Tensor, given: Tensor) -> Tensor:
        return self._moved(given, offset)

    def origin(self) -> Tensor:
        return self.members.central(len(self.center))

    def random(self, generator: torch.Generator) -> Tensor:
        return self.draws(1, generator)[0]

    def draws(self, count: int, generator: torch.Generator) -> Tensor:
        """At most ``count`` offsets, (count, B, m)."""
        return self.members.draws(count, len(self.center), generator)

    def best_of(
        self, objective: Objective, count: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Each example's best of ``count`` draws, and the values (draws, B) of them all."""
        draws = self.draws(count, generator)
        values = torch.stack([value_at(objective, self, offset) for offset in draws])
        return best_draws(draws, values, 1)[0], values

    def climb(self, objective: Objective, offset: Tensor, steps: int) -> Tensor:
        """The best offset that ``steps`` steps of ascent reach."""
        if not steps or not self.members.dimensions:
            return offset
        return self.members.climb(self.in_offsets(objective), offset, steps)[0]

    def in_offsets(self, objective: Objective) -> RowValues:
        """``objective`` as a function of the offset, for an ascent.

        Its gradient leaves out the components of the inputs that press against `clip`. They can
        gain nothing, and would draw the set's radius away from those that can.
        """

        def function(offset: Tensor) -> Tensor:
            inputs = self.inputs(offset)
            if inputs.requires_grad:
                inputs.register_hook(partial(self._unblocked, inputs.detach()))
            return objective(inputs)

        return function

    def _unblocked(self, inputs: Tensor, gradient: Tensor) -> Tensor:
        limit = torch.where(gradient > 0, self._clean.upper, self._clean.lower)
        return gradient.masked_fill(inputs == limit, 0)

    def can_move(self, offset: Tensor) -> Tensor:
        return self.members.can_move(offset)

    @cached_property
    def _takes_subsets(self) -> bool:
        """Whether the transform does the same to all examples but the first, in reverse order.

        One that holds data of its own for each example does not, and must see the whole batch.
        """
        if len(self.center) == 1:
            return True
        rows = torch.arange(len(self.center) - 1, 0, -1, device=self.center.device)
        offset = self.random(torch.Generator(rows.device).manual_seed(0))
        expected = self.inputs(offset)[rows]
        subset = SetRegion(self._clean.select(rows), self.members, self._transform)
        try:
            found = subset.inputs(offset[rows])
        except ROW_ERRORS:
            return False
        return bool((found - expected).abs().max() <= _ROUNDING * expected.abs().max())

    def _moved(self, inputs: Tensor, offset: Tensor) -> Tensor:
        y = self.members.chart.embed(offset)
        if self._transform is None:
            moved = widened(inputs) + y.reshape(inputs.shape)
        else:
            # Copies, since the transform may work in place.
            moved = self._transform(widened(inputs).clone(), y.clone())
            _check_transformed(moved, inputs)
        return moved.to(self.center.dtype).clamp(self._clean.lower, self._clean.upper)


def _through_whole_batch(
    transform: Transform, batch: Tensor, rows: Tensor, inputs: Tensor, y: Tensor
) -> Tensor:
    """``transform(inputs, y)``, where ``inputs`` are these ``rows`` of the ``batch``."""
    all_y = y[:1].detach().expand(len(batch), *y.shape[1:]).index_copy(0, rows, y)
    return transform(batch.clone(), all_y)[rows]


def _check_transformed(moved: object, inputs: Tensor) -> None:
    if not isinstance(moved, Tensor):
        raise TypeError(f"transform must return a tensor, not {type(moved).__name__}")
    if moved.shape != inputs.shape:
        raise ValueError(
            f"transform must return the shape of its inputs, {tuple(inputs.shape)}, not "
            f"{tuple(moved.shape)}; if y does more than change the inputs, use robust.worst_cases"
        )
