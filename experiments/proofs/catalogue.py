"""Every operation in torch's own catalogue is enclosed soundly, or refused by name.

    python -m experiments.proofs.catalogue [--samples 4] [--seed 0] [--only NAME ...]

Each sample is traced with both signs, and enclosed on a point and on boxes around it. torch's
values at points of those boxes must lie in the interval, and within the error of the polynomial, up
to the rounding of their dtype. The audit that guards a proof takes no part, and excuses nothing.
"""

import argparse
import re
import sys
import warnings
from collections import Counter, defaultdict

import torch

from torchmmx._proof.program import NoEnclosure
from torchmmx._proof.taylor import range_at
from torchmmx._proof.tracing import trace

from . import samples

OUTCOMES = ("enclosed", "unbounded", "refused", "unsound", "crashed")

_RADII = (0, 1e-3, 0.3, 1.6)  # of the boxes; in the last, whole numbers and masks change too
_DRAWS = 2  # points in each box
# For torch's rounding, as a share of the values' size.
_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}
# A refusal names the operation, or says that values were read in Python or that memory is short.
_NAMED = re.compile(r"torch's \w+, which|, in \w+|reads values|too large")


def judge(case):
    """The outcome and its details. `unbounded` is sound, but says nothing even at the point.

    An operation with several results counts as enclosed if its first is.
    """
    outcome, details = _judge(case, first_only=False)
    if outcome == "refused" and _has_further_results(case):
        return _judge(case, first_only=True)
    return outcome, details


def _has_further_results(case):
    return len(case.function(case.point, first_only=True)) < len(case.function(case.point))


def _judge(case, first_only):
    def both_signs(v):
        values = case.function(v, first_only)
        return torch.cat([values, -values])

    radii = torch.tensor(_RADII, dtype=torch.float64)
    lower, upper = case.point[:, None] - radii, case.point[:, None] + radii
    try:
        program = trace(both_signs, case.point)
        u = program.enclose(lower, upper)[0]
    except NoEnclosure as refusal:
        return "refused" if _NAMED.search(str(refusal)) else "crashed", str(refusal)
    except Exception as error:
        return "crashed", repr(error)
    precision = max(program.precision, case.precision, key=lambda each: torch.finfo(each).eps)
    generator = torch.Generator().manual_seed(0)
    for _ in range(_DRAWS):
        points = lower.lerp(upper, torch.rand(lower.shape, generator=generator, dtype=lower.dtype))
        least, most = range_at(u, lower, upper, points)
        for box, point in enumerate(points.T):
            try:
                values = both_signs(point.contiguous()).detach()
            except (RuntimeError, ValueError, IndexError):
                continue  # The point has left the operation's domain, and torch says so.
            if fault := _fault(values, least[:, box], most[:, box], precision):
                return "unsound", f"radius {_RADII[box]}: {fault}"
    return "unbounded" if u.lower[:, 0].isnan().all() else "enclosed", ""


def _fault(values, least, most, precision):
    if values.shape != least.shape:
        return "the result's shape has changed"
    size = 1 + values.nan_to_num(0, 0, 0).abs().max()
    slack = _TOLERANCE.get(precision, torch.finfo(precision).eps) * size
    inside = least.isnan() | ((least - slack <= values) & (values <= most + slack))
    overflows = ~values.isfinite() & (torch.maximum(most, -least) > torch.finfo(precision).max)
    for k in (~inside & ~overflows).nonzero()[:1, 0]:
        return f"{values[k]} is outside [{least[k]}, {most[k]}]"
    return None


def outcomes(operations, dtypes, count, seed):
    """(case, outcome, details) for `count` samples of each operation in each dtype."""
    with warnings.catch_warnings(), torch.random.fork_rng():
        warnings.simplefilter("ignore")  # The samples include deprecated uses.
        for op in operations:
            for dtype in dtypes:
                for case in samples.cases(op, dtype, count, seed):
                    yield case, *judge(case)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="names of operations")
    parser.add_argument("--verbose", action="store_true", help="print each refusal too")
    options = parser.parse_args()
    torch.set_num_threads(1)
    chosen = [op for op in samples.operations() if not options.only or op.name in options.only]
    counts, names = defaultdict(Counter), defaultdict(set)
    for case, outcome, details in outcomes(chosen, samples.DTYPES, options.samples, options.seed):
        counts[case.dtype][outcome] += 1
        names[outcome].add(case.name)
        if outcome in ("unsound", "crashed") or (options.verbose and outcome != "enclosed"):
            print(outcome, case.name, case.dtype, details[:200], flush=True)
    counts["all"] = sum(counts.values(), Counter())
    print("| dtype |", " | ".join(OUTCOMES), "|\n" + "| --- " * (1 + len(OUTCOMES)) + "|")
    for dtype, row in counts.items():
        print("|", dtype, "|", " | ".join(str(row[outcome]) for outcome in OUTCOMES), "|")
    tried = set().union(*names.values())
    print(f"{len(tried)} of {len(chosen)} operations ran; {len(names['enclosed'])} were enclosed")
    print("no usable sample:", *sorted(set(map(samples.name_of, chosen)) - tried))
    sys.exit(bool(names["unsound"] or names["crashed"]))


if __name__ == "__main__":
    main()
