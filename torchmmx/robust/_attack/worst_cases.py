"""`worst_cases`: the worst member of a set for each of many functions, such as examples' losses."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmx._arguments import whole
from torchmmx._numerics import seeded_generator
from torchmmx._remedies import warn_caller
from torchmmx._sets import Chart, UncertaintySet, chart_of, place_of

from .._models import searchable
from .members import Members, best_draws
from .region import keep_higher

_STARTS = 3  # of ascents, since the best sample need not lie under the highest peak
_SEEDS = 2**62  # the range of a seed that is drawn from the caller's generator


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
    samples. That takes ``samples + 3 * (steps + 1)`` calls of f. Modules that f uses are in eval
    mode meanwhile, and their modes, buffers and ``.grad`` are left as they were.

    Args:
        f: Maps y of shape (count, m) to values (count,). Value i depends on row i of y alone.
        Y: Any set, such as a Box, a Polytope or a Union.
        count: The number of rows.
        samples: Members that are tried for each row. A finite set of no more is tried whole.
        steps: Ascent steps from each start. With 0, f needs no gradient.
        generator: The source of the samples. Without one, every call draws the same, and the
            global generator is not used.

    Returns:
        y of shape (count, m), with no graph; for ``Finite(k)``, indices of shape (count,). It has
        the device and dtype of the tensors that Y was made from, or else torch's defaults.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of y, not {type(f).__name__}")
    if not isinstance(Y, UncertaintySet):
        raise TypeError(f"Y must be a set such as mmx.Box(lower, upper), not {type(Y).__name__}")
    count = whole(count, "count", least=1)
    samples = whole(samples, "samples", least=1)
    steps = whole(steps, "steps", least=0)
    seed = _seed_from(generator)
    with searchable(f):
        chart = chart_of(Y, place_of(Y), "Y")
        members = Members(chart, seed)
        function = _WatchedFunction(f, chart)
        draws = members.draws(samples, count, torch.Generator(chart.place.device).manual_seed(seed))
        values = torch.stack([function(u).detach() for u in draws])
        if values.isnan().any():
            draw, row = values.isnan().nonzero()[0].tolist()
            raise ValueError(
                f"row {row} of f is NaN at y = {chart.embed(draws[draw])[row].tolist()}, so it has "
                "no worst case; make f defined on all of Y, or shrink Y"
            )
        starts = best_draws(draws, values, _STARTS)
        best, value = starts[0], values.amax(0)
        if steps and members.dimensions:
            for start in starts:
                best, value = keep_higher(best, value, *members.climb(function, start, steps))
            _warn_if_flat(function, members, starts, values)
        return chart.embed(best)


def _seed_from(generator: torch.Generator | None) -> int:
    generator = seeded_generator() if generator is None else generator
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
