"""Calls of the user's f(x, y): checked, counted, capped in size and shared among ranks.

`Function` wraps an ordinary f, which takes one x and a batch of B points y. `RowWiseFunction` wraps
a `RowWise` one, which takes a copy of x for each point. x has n entries, and a point m coordinates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchmmx._arguments import check_device, refuse_complex
from torchmmx._ranks import Group
from torchmmx._remedies import explain
from torchmmx._sets import Chart

from . import stencil
from .gradients import Argument, RowGradients, with_gradients

_MAX_BATCH = 1024  # points in a call by default, since f's own memory per point is unknown
_MAX_ENTRIES = 2**23  # of a (batch, n) or (batch, m) tensor: 64 MiB in float64
_MAX_JACOBIAN_ENTRIES = 2**20  # batch² times n: each row is a backward pass over the whole batch
_TAPE_WASTE = 4  # points of a kept graph per wanted row, beyond which a new call is cheaper
_SMALL_TAPE = 8  # points of a kept graph that are affordable however large x is
_EAGER_GRADIENTS = 16  # points up to which a costly f is differentiated along with its values


class Interruption(BaseException):
    """Ends a computation that is under way. No `except Exception` in a model can swallow it."""


class RowWise(ABC):
    """A costly f that takes one copy of x per member.

    One backward pass then gives every member's gradient in both x and y, and the inner search
    keeps its batches small.
    """

    noise: float = 0.0  # the absolute error of a value
    negligible: float = 0.0  # a run ends once five steps together gain less than this
    extra_starts: Tensor | None = None  # chart coordinates of likely worst cases, for every search

    @abstractmethod
    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """Map x of shape (B, n) and y of shape (B, m) to shape (B,)."""

    def rough(self, x: Tensor, y: Tensor) -> Tensor:
        """Values that only choose where to search, and so may be cheaper and less accurate."""
        return self(x, y)

    def state_dict(self) -> dict[str, Any]:
        """Whatever earlier calls left behind that changes later values, such as warm starts."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take back what `state_dict` gave."""


class _Tape(NamedTuple):
    """Values of f at the points u, with their autograd graph back to `leaves`."""

    leaves: Sequence[Tensor]
    u: Tensor
    values: Tensor


class _Gradients(NamedTuple):
    """The gradients in x that have been computed at one x, a row for each point of u."""

    x: Tensor
    u: Tensor
    rows: Tensor


def default_batch(n: int, m: int) -> int:
    """The points in one call of f, if the user gives no `max_batch`."""
    return max(1, min(_MAX_BATCH, _MAX_ENTRIES // max(n, m)))


def one_value_each(values: Tensor, count: int, name: str) -> Tensor:
    """What the function `name` returned for `count` points, in shape (count,), or an error."""
    if values.ndim == 0 and count == 1:  # as `squeeze()` leaves a batch of one
        return values[None]
    if values.shape != (count,):
        hint = "It seems to sum or average over its batch. " if values.numel() == 1 else ""
        raise ValueError(
            f"{name} returned shape {tuple(values.shape)} for a batch of {count} points "
            f"y, but must return one value for each, shape ({count},). {hint}"
            "Index components as y[:, j], and reduce over the last dimension only."
        )
    return values


class Function:
    """`sign` times f, on the solver's flat x and on a chart's coordinates u of shape (B, m)."""

    def __init__(
        self,
        f: Callable[..., Tensor],
        name: str,
        sign: float,
        argument: Argument,
        chart: Chart,
        max_batch: int,
        group: Group,
    ) -> None:
        self.f = f
        self.name = name  # in messages
        self.sign = sign
        self.argument = argument
        self.chart = chart
        self.max_batch = max_batch
        self.group = group  # the ranks that share out each batch
        self.calls = 0
        self.check: Callable[[], None] = lambda: None  # see `interruptible`
        self._interruptible = False
        self._uses_autograd = False  # whether f needs a graph even for its values
        affordable = math.isqrt(_MAX_JACOBIAN_ENTRIES // max(1, argument.size))
        self._jacobian_batch = max(1, min(max_batch, affordable))
        self.rows = RowGradients(name, self._jacobian_batch)
        self._tape: _Tape | None = None

    def values(self, x: Tensor, u: Tensor) -> Tensor:
        """f at each row of u, shape (B,)."""
        return self._map(partial(self._values, x), u, 1)[:, 0]

    def rough_values(self, x: Tensor, u: Tensor) -> Tensor:
        """Like `values`, for a pool from which only the starts of a search are taken."""
        return self.values(x, u)

    def taped_values(self, x: Tensor, u: Tensor) -> Tensor:
        """Like `values`, and keeps the graph, so that `jacobian` needs no call of its own."""
        if not self._fits_one_call(u):
            return self.values(x, u)
        self._tape = None
        with torch.enable_grad():
            self._tape = _Tape(self.argument.bind(x)[1], u, self._call(x, u))
        return self._tape.values.detach()

    def value_and_gradient(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """f and its gradient in u, shapes (B,) and (B, m)."""
        table = self._map(partial(self._value_and_gradient, x), u, 1 + u.shape[1])
        return table[:, 0], table[:, 1:]

    def value_and_gradient_by_differences(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Like `value_and_gradient`, without a backward pass."""
        evaluate = partial(
            stencil.value_and_gradient, lambda rows: self._values(x, rows)[:, 0], self.chart
        )
        stencils_per_call = self.max_batch // stencil.size(self.chart)
        table = self._map(evaluate, u, 1 + u.shape[1], stencils_per_call)
        return table[:, 0], table[:, 1:]

    def jacobian(self, x: Tensor, u: Tensor) -> Tensor:
        """The gradient in x at each row of u, shape (B, n)."""
        tape, self._tape = self._tape, None
        leaves = self.argument.bind(x)[1]
        largest = min(_TAPE_WASTE * len(u), max(_SMALL_TAPE, self._jacobian_batch))
        # The leaves are the same objects only if the tape was made at this x.
        if tape is not None and tape.leaves is leaves and len(tape.u) <= largest:
            found, rows = _locate(u, tape.u)
            if found:
                return self.argument.pull_back(self.rows(tape.values, leaves, rows))
        return self._map(partial(self._jacobian, x), u, self.argument.size, self._jacobian_batch)

    def gradient(self, x: Tensor, u: Tensor, weights: Tensor) -> Tensor:
        """`weights @ jacobian(x, u)`, in one pass where the points fit in one call."""
        if not self._fits_one_call(u):
            return weights @ self.jacobian(x, u)
        with torch.enable_grad():
            values = self._call(x, u)
        row = self.rows.seeded(values, self.argument.bind(x)[1], weights[None])
        return self.argument.pull_back(row)[0]

    def forget(self) -> None:
        """Drop what earlier calls left behind, which no checkpoint holds."""
        self._tape = None

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Inside the block, `check` precedes each call of f, and may raise an `Interruption`.

        A `RowWise` f has to see to that itself, since one of its calls may take long already.
        """
        before, self._interruptible = self._interruptible, True
        try:
            yield
        finally:
            self._interruptible = before

    def _fits_one_call(self, u: Tensor) -> bool:
        return self.group.alone and len(u) <= self.max_batch

    def _values(self, x: Tensor, u: Tensor) -> Tensor:
        try:
            with torch.set_grad_enabled(self._uses_autograd):
                return self._call(x, u).detach()[:, None]
        except RuntimeError as error:
            # An f that differentiates inside, as a physics-informed loss does, needs its graph.
            if self._uses_autograd or "require grad" not in str(error):
                raise
        self._uses_autograd = True
        return self._values(x, u)

    def _value_and_gradient(self, x: Tensor, u: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = u.detach().requires_grad_()
            values = self._call(x, leaf)
            gradient = None
            if values.requires_grad:
                # Each value depends on its own row alone, so one pass on the sum gives all rows.
                (gradient,) = torch.autograd.grad(values.sum(), leaf, allow_unused=True)
        if gradient is None:
            gradient = self._zero_gradient(values, u)
        return torch.cat([values.detach()[:, None], gradient], 1)

    def _zero_gradient(self, values: Tensor, u: Tensor) -> Tensor:
        """Stands in for a gradient in u that autograd lacks, unless f is seen to depend on u.

        With discrete choices in the set, different values prove no such dependence.
        """
        if self.chart.choices == 1 and values.max() > values.min():
            raise self.rows.cut_off("y" if values.requires_grad else "x and y")
        return torch.zeros_like(u)

    def _jacobian(self, x: Tensor, u: Tensor) -> Tensor:
        with torch.enable_grad():
            values = self._call(x, u)
        rows = torch.arange(len(u), device=u.device)
        return self.argument.pull_back(self.rows(values, self.argument.bind(x)[1], rows))

    def _map(
        self, evaluate: Callable[[Tensor], Tensor], u: Tensor, width: int, cap: int = 0
    ) -> Tensor:
        """`evaluate` on all of u, in calls of at most `cap` points, which the ranks share.

        It gives `width` numbers for each point, so that one tensor carries them between ranks.
        """
        cap = cap or self.max_batch

        def in_chunks(rows: Tensor) -> Tensor:
            if len(rows) <= cap:
                return evaluate(rows)
            return torch.cat([evaluate(chunk) for chunk in rows.split(cap)])

        return self.group.sharded(in_chunks, u, width)

    def _call(self, x: Tensor, u: Tensor) -> Tensor:
        if self._interruptible:
            self.check()
        given = self.argument.bind(x)[0]
        y = self.chart.embed(u)
        try:
            values = self.f(given, y)
        except Exception as error:
            explain(error, self.name, None if self.calls else partial(self.f, given, y[0]))
            raise
        return self._checked(values, u)

    def _checked(self, values: object, u: Tensor) -> Tensor:
        """Count a call, refuse a wrong result, and give a right one our sign and u's dtype."""
        self.calls += 1
        if not isinstance(values, Tensor):
            raise TypeError(
                f"{self.name} must return a tensor of shape (B,) that autograd can differentiate, "
                f"not {type(values).__name__}."
            )
        values = one_value_each(values, len(u), self.name)
        refuse_complex(values, self.name)
        check_device(values.device, u.device, f"the result of {self.name}")
        values = values.to(u.dtype)
        return values if self.sign > 0 else -values


class RowWiseFunction(Function):
    """Takes the gradients in x and y in one pass, and keeps those in x for `jacobian`."""

    f: RowWise
    _seen: _Gradients | None = None

    def rough_values(self, x: Tensor, u: Tensor) -> Tensor:
        def column(rows: Tensor) -> Tensor:
            copies = self._flat(x).expand(len(rows), -1)
            with torch.no_grad():
                return self._checked(self.f.rough(copies, self.chart.embed(rows)), rows)[:, None]

        return self._map(column, u, 1)[:, 0]

    def taped_values(self, x: Tensor, u: Tensor) -> Tensor:
        return self.value_and_gradient(x, u)[0] if len(u) <= _EAGER_GRADIENTS else self.values(x, u)

    def value_and_gradient(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        sizes = [1, u.shape[1], self.argument.size]
        table = self._map(partial(self._value_and_both_gradients, x), u, sum(sizes))
        values, by_u, by_x = table.split(sizes, 1)
        if self._seen is not None and self._seen.x is x:
            u, by_x = torch.cat([u, self._seen.u]), torch.cat([by_x, self._seen.rows])
        self._seen = _Gradients(x, u, by_x)
        return values[:, 0], by_u

    def jacobian(self, x: Tensor, u: Tensor) -> Tensor:
        if self._seen is None or self._seen.x is not x or not _locate(u, self._seen.u)[0]:
            self.value_and_gradient(x, u)
        assert self._seen is not None
        return self._seen.rows[_locate(u, self._seen.u)[1]]

    def gradient(self, x: Tensor, u: Tensor, weights: Tensor) -> Tensor:
        return weights @ self.jacobian(x, u)

    def at_each(self, points: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Values (S, k) and gradients in x (S, k, n) at S `points` x, all in one batch."""
        flat = torch.stack([self._flat(x).detach() for x in points])
        pairs = torch.cat([u.repeat(len(flat), 1), flat.repeat_interleave(len(u), dim=0)], dim=1)

        def evaluate(rows: Tensor) -> Tensor:
            own_u, copies = rows.tensor_split([u.shape[1]], dim=1)
            y = self.chart.embed(own_u)
            values, by_x = with_gradients(lambda x: self._checked(self.f(x, y), own_u), copies)
            return torch.cat([values[:, None], self.argument.pull_back(by_x)], 1)

        table = self._map(evaluate, pairs, 1 + self.argument.size).unflatten(0, (len(flat), len(u)))
        return table[..., 0], table[..., 1:]

    def forget(self) -> None:
        self._seen = None

    def _call(self, x: Tensor, u: Tensor) -> Tensor:
        copies = self._flat(x).expand(len(u), -1)
        return self._checked(self.f(copies, self.chart.embed(u)), u)

    def _flat(self, x: Tensor) -> Tensor:
        """The user's form of x, which for a `RowWise` f is a vector."""
        return cast(Tensor, self.argument.bind(x)[0])

    def _value_and_both_gradients(self, x: Tensor, u: Tensor) -> Tensor:
        """The value, the gradient in u and that in x side by side, shape (B, 1 + m + n)."""

        def f(u: Tensor, copies: Tensor) -> Tensor:
            return self._checked(self.f(copies, self.chart.embed(u)), u)

        values, by_u, by_x = with_gradients(f, u, self._flat(x).detach().repeat(len(u), 1))
        return torch.cat([values[:, None], by_u, self.argument.pull_back(by_x)], 1)


def _locate(rows: Tensor, among: Tensor) -> tuple[bool, Tensor]:
    """Whether every row occurs in `among`, and the first place of each."""
    found, places = (rows[:, None] == among).all(2).max(1)
    return bool(found.all()), places
