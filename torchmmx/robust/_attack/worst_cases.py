"""`worst_cases`: the worst member of a set for each of many functions, such as examples' losses."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchmmx._arguments import whole
from torchmmx._remedies import warn_caller
from torchmmx._sets import Chart, Place, UncertaintySet, chart_of, device_of

from .._models import searchable
from .choices import MAX_MEMBERS, ChoiceSearch
from .members import Members, RowValues, best_draws, y_dtype
from .region import keep_higher

_STARTS = 3  # of ascents, since the best sample need not lie under the highest peak
_SEEDS = 2**62  # the range of a seed that is drawn from the caller's generator
_own_seeds = itertools.count()  # for calls without one, so that a training loop meets new points


def worst_cases(
    f: Callable[[Tensor], Tensor],
    Y: UncertaintySet,
    count: int,
    samples: int = 64,
    steps: int = 5,
    generator: torch.Generator | None = None,
) -> Tensor:
    """For each of ``count`` rows, the member of ``Y`` with the highest value of f that was found.

    The set is sampled, its boundary included, and each row then climbs from its best three
    samples. That takes ``samples + 3 * (steps + 1)`` calls of f. If the sample may have missed
    members of a finite set or factor, the best start tries them first. Modules that f uses are in
    eval mode meanwhile, and their modes, buffers and ``.grad`` are left as they were.

    Args:
        f: Maps y of shape (count, m) to values (count,). Value i depends on row i of y alone.
        Y: Any set, such as a Box, a Polytope or a Union.
        count: The number of rows.
        samples: Members that are tried for each row. A finite set of no more is tried whole.
        steps: Ascent steps from each start. With 0, Y is only sampled, and f needs no gradient.
        generator: The source of the samples. Without one, each call draws anew, in the same
            sequence in every process. The global generator is not used.

    Returns:
        y of shape (count, m), with no graph; for ``Finite(k)``, indices of shape (count,). It has
        the device and dtype of the tensors that Y was made from, or else torch's defaults, and
        is at least float32.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of y, not {type(f).__name__}")
    if not isinstance(Y, UncertaintySet):
        raise TypeError(f"Y must be a set such as mmx.Box(lower, upper), not {type(Y).__name__}")
    count = whole(count, "count", least=1)
    samples = whole(samples, "samples", least=1)
    steps = whole(steps, "steps", least=0)
    seed = _seed_from(generator)
    # In torch 2.4, get_default_device ignores `with torch.device(...)`.
    place = Place(device_of(Y) or torch.empty(0).device, y_dtype(Y, torch.get_default_dtype()))
    with searchable(f):
        chart = chart_of(Y, place, "Y")
        members = Members(chart, seed)
        function = _WatchedFunction(f, chart)
        draws = members.draws(samples, count, torch.Generator(place.device).manual_seed(seed))
        values = torch.stack([function(u).detach() for u in draws])
        if values.isnan().any():
            draw, row = values.isnan().nonzero()[0].tolist()
            raise ValueError(
                f"row {row} of f is NaN at y = {chart.embed(draws[draw])[row].tolist()}, so it has "
                "no worst case; make f defined on all of Y, or shrink Y"
            )
        starts = best_draws(draws, values, _STARTS)
        if steps:
            starts[0] = _with_best_choices(function, ChoiceSearch(members, samples), starts[0])
        best, value = starts[0], values.amax(0)
        if steps and members.dimensions:
            for start in starts:
                best, value = keep_higher(best, value, *members.climb(function, start, steps))
            _warn_if_flat(function, members, starts, values)
        return chart.embed(best)


def _with_best_choices(function: RowValues, choices: ChoiceSearch, u: Tensor) -> Tensor:
    if choices.misses_members:
        warn_caller(
            f"Y is or holds a finite set of over {MAX_MEMBERS:,} members, and only a sample of "
            "them is tried; pass their number as samples to try all, or steps=0 to accept that"
        )
    return choices.improve(function, u)


def _seed_from(generator: torch.Generator | None) -> int:
    if generator is None:
        return next(_own_seeds)
    if not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, not {type(generator).__name__}; "
            "pass torch.Generator().manual_seed(seed)"
        )
    return int(torch.randint(_SEEDS, (), generator=generator, device=generator.device))


class _WatchedFunction:
    """f in the coordinates of the chart. It checks f's results, and notes if it has a gradient."""

    def __init__(self, f: Callable[[Tensor], Tensor], chart: Chart) -> None:
        self._f = f
        self._chart = chart
        self.had_gradient = torch.zeros((), dtype=torch.bool, device=chart.place.device)

    def __call__(self, u: Tensor) -> Tensor:
        y = self._chart.embed(u)
        if y.requires_grad:
            y.register_hook(self._note_gradient)
        values = self._f(y.clone())  # a copy, since f may work in place
        if not isinstance(values, Tensor) or values.shape not in ((len(y),), (len(y), 1)):
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(values)
            raise ValueError(
                f"f must return a tensor of shape ({len(y)},), one value for each row of y, "
                f'but returned {found}; use reduction="none", and reduce over other dimensions'
            )
        return values.reshape(-1).to(u)

    def _note_gradient(self, gradient: Tensor | None) -> None:
        if gradient is not None:
            self.had_gradient = self.had_gradient | gradient.nan_to_num(0.0).any()


def _warn_if_flat(
    function: _WatchedFunction, members: Members, starts: Tensor, values: Tensor
) -> None:
    """Warn if the ascents met no gradient, although the sampled ``values`` (n, B) depend on y."""
    could_climb = members.can_move(starts.flatten(0, 1)).any()
    if could_climb & (values != values[0]).any() & ~function.had_gradient:
        warn_caller(
            "f has no gradient in y at the worst samples, as after rounding, a threshold or "
            "detach(), so the ascent did nothing; pass steps=0, and more samples"
        )
