"""Every operation of torch's own catalogue, `op_db`, through the ODE tracer and against autograd.

    python -m experiments.ode.catalogue [--share 0.05] [--seed 0] [--only NAME ...]

A sample of an operation becomes a model whose parameters are the entries of its operands. It is
traced at one point, and its values and two derivatives are compared with torch's at three others.

    program   the scalar program of the adjoint and collocation engines
    terms     what the compiled engine compiles, evaluated by torch
    kernel    the machine code, for a seeded part of the samples whose terms are right

The exit status is 1 if any is wrong or crashes. Importing `op_db` needs expecttest.
"""

import argparse
import random
import sys
import warnings
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial
from itertools import islice

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from experiments.proofs.samples import operations
from torchmmx._ode import Engine
from torchmmx._ode._kernel.agreement import evaluate
from torchmmx._ode._kernel.jit import equations_of
from torchmmx._ode._model import Untraceable, gradients
from torchmmx._ode._model.tracing import trace

from .measure import print_header, print_row

DTYPES = torch.float64, torch.float32, torch.bool, torch.int64, torch.int32, torch.uint8
FORMS = "first", "all", "mixed", "in place"
# It takes logic in place for the identity, and truncates 2⁻ⁿ in ldexp's derivative for a whole n.
FAULTS_OF_AUTOGRAD = {(f"logical_{name}", "in place") for name in ("not", "and", "or", "xor")}
FAULTS_OF_AUTOGRAD |= {("ldexp", "mixed")}
POLE = 1e12  # A larger float32 value is taken for an infinity that rounding has made finite.
FIRST_SAMPLES = 25  # among which to choose, since some operations have thousands
MOST_ENTRIES = 16  # that vary in an operand, or are compared in a result
OUTCOMES = "right", "refused", "caught", "wrong", "crash"  # caught: by the check of the terms


class Case:
    """One sample as a function of a vector, which holds the first entries of the varying operands.

    With "first", the other operands are constants. With "mixed", they are constants of another
    dtype. With "all", each that has the sample's dtype varies, and "in place" writes to the first.
    """

    def __init__(self, op, sample, dtype, form):
        self.function = op.inplace_variant if form == "in place" else op.op
        self.operands = sample.input, sample.args, sample.kwargs
        self.dtype, self.form = dtype, form
        alike = [x for x in tree_leaves(self.operands) if self.is_data(x)]
        self.varying = alike[:1] if form in ("first", "mixed") else alike
        self.is_new = form in ("first", "in place") or len(alike) > 1
        self.is_double = dtype == torch.float64  # until a result is not
        self.start = torch.cat([x.flatten()[:MOST_ENTRIES].double() for x in self.varying])
        self.start = self.start.detach().nan_to_num(0.5, 2, -2)

    def is_data(self, x):
        return isinstance(x, Tensor) and x.dtype == self.dtype and x.numel() > 0

    def __call__(self, v, widened=False):
        parts = v.split([min(x.numel(), MOST_ENTRIES) for x in self.varying])
        entries = dict(zip(map(id, self.varying), parts, strict=True))

        def operand(x):
            if id(x) in entries:
                part = entries[id(x)]
                part = part > 0.5 if self.dtype == torch.bool else part.to(self.dtype)
                return torch.cat([part, x.flatten()[MOST_ENTRIES:]]).view(x.shape)
            if self.form == "mixed" and self.is_data(x):
                return x.long() if x.is_floating_point() else x.double() + 0.25
            return x.clone() if isinstance(x, Tensor) else x

        operands = tree_map(operand, self.operands)
        first, args, kwargs = tree_map(in_float64, operands) if widened else operands
        results = [torch.as_tensor(x) for x in tree_leaves(self.function(first, *args, **kwargs))]
        self.is_double &= all(x.dtype != torch.float32 for x in results)
        reals = (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in results)
        flat = [x.to_dense().flatten().double() for x in reals]
        return torch.cat([*flat, v[:1]])[-MOST_ENTRIES:]

    def points(self):
        """Near the sample, with its entries shuffled, and anywhere."""
        v = self.start
        near = v * (0.7 + 0.6 * torch.rand_like(v)) + 0.05 * torch.rand_like(v)
        return [near, near[torch.randperm(len(v))], 3 * torch.randn_like(v)]


def in_float64(x):
    return x.double() if isinstance(x, Tensor) and x.dtype == torch.float32 else x


def cases(op, dtype, count, chance):
    """Up to `count` samples in each of their forms, if torch can run them."""
    samples = []
    with suppress(Exception):
        samples += islice(op.sample_inputs("cpu", dtype), FIRST_SAMPLES)
    chance.shuffle(samples)
    forms = [form for form in FORMS if (op.name, form) not in FAULTS_OF_AUTOGRAD]
    for sample in samples:
        found = []
        for form in forms:
            with suppress(Exception):
                if (case := Case(op, sample, dtype, form)).is_new:
                    case(case.start)
                    found.append(case)
        yield from found
        if found and not (count := count - 1):
            return


def weights(count):
    return torch.arange(1.0, count + 1, dtype=torch.float64).sin()


def derivatives(case, order, v):
    """The values, the gradient of a weighted sum of them, and that of a weighted sum of that."""
    with torch.enable_grad():
        v = v.flatten().detach().requires_grad_(order > 0)
        found = [case(v)]
        for _ in range(order):
            found += gradients((found[-1] * weights(len(found[-1]))).sum(), [v], keep_graph=True)
    return torch.cat(found).detach()


def highest_order(case):
    """How many derivatives autograd has for it."""
    for order in (2, 1):
        with suppress(Exception):
            derivatives(case, order, case.start)
            return order
    return 0


def references(case, order):
    """The points that torch accepts, as columns, and its results there."""
    pairs = []
    for v in case.points():
        with suppress(Exception):
            pairs.append((v, derivatives(case, order, v)))
    pairs = pairs or [(case.start, derivatives(case, order, case.start))]
    return [torch.stack(column, 1) for column in zip(*pairs, strict=True)]


def compare(case, order, points, actual, expected):
    """Wherever torch is finite. Derivatives count only at points where all the values are."""
    count = len(case(case.start))
    counted = expected.abs() < (torch.inf if case.is_double else POLE)
    counted[count:] &= counted[:count].all(0)
    tolerance = 1e-8 if case.is_double else 2e-4  # Functions of whole numbers are float32 too.
    close = torch.isclose(actual[: len(expected)], expected, tolerance, tolerance)
    if case.dtype == torch.float32 and (counted & ~close).any():  # torch's rounding may be at fault
        widened = partial(case, widened=True)
        wide = torch.stack([derivatives(widened, order, v) for v in points.T], 1)
        close |= torch.isclose(actual[: len(expected)], wide, tolerance, tolerance)
    if len(wrong := (counted & ~close).nonzero()):
        place = tuple(wrong[0].tolist())
        return "wrong", f"{actual[place]} for {expected[place]} at {place}, of {count} values"
    return "right", ""


def by_program(case, order):
    return trace(lambda v: derivatives(case, order, v)[:, None], [case.start[:, None]])


def as_model(case):
    return lambda t, y, u, theta: torch.stack([case(v) for v in theta])


def by_terms(case, order):
    y = torch.zeros_like(case(case.start))[None]
    return partial(evaluated, equations_of(as_model(case), y[:, 0], y, y[:, :0], case.start[None]))


def evaluated(equations, points):
    n, p = equations.n, equations.p
    rows, columns = weights(n), weights(p)
    places = list(equations.theta_jacobian)
    inputs = dict(zip(equations.theta, points, strict=True))
    for term, (i, j) in zip(equations.derivative_weights, places, strict=True):
        inputs[term] = (rows[i] * columns[j]).expand(points.shape[1])
    gradient = torch.zeros_like(points)
    for (i, j), entry in equations.theta_jacobian.items():
        gradient[j] += rows[i] * evaluate([entry], inputs)[0]
    curvature = evaluate(equations.second_order[n : n + p], inputs)
    return torch.cat([evaluate(equations.rate, inputs), gradient, curvature])


def by_kernel(case, order):
    return partial(integrated, case)


def integrated(case, points):
    """Over unit time, y' = g(θ) gives y = g and S = g', whose gradient is g''."""
    theta = points.T.clone().requires_grad_()
    (members, p), n = theta.shape, len(case(case.start))
    zeros = partial(torch.zeros, members, dtype=torch.float64)
    edges = zeros(2) + torch.tensor([0, 1])
    engine = Engine("compiled", as_model(case))
    y, s = engine.solve(theta, zeros(n), zeros(n, p), edges, zeros(1, 0), zeros(1, 0))
    if engine.name != "compiled":
        raise Untraceable("collocation took over")
    gradient = weights(n) @ s[:, -1]
    (curvature,) = torch.autograd.grad((gradient @ weights(p)).sum(), theta)
    return torch.cat([y[:, -1], gradient, curvature], 1).detach().T


def outcome(method, case, order):
    """Only what is traced runs at other points: a wild pivot or index can crash torch itself."""
    try:
        run = method(case, order)
        points, expected = references(case, order)
        if method is by_kernel:  # The integrator fails a member that is not finite throughout.
            finite = expected.isfinite().all(0)
            if not finite.any():
                return None
            points, expected = points[:, finite], expected[:, finite]
        return compare(case, order, points, run(points), expected)
    except Untraceable as reason:
        return "caught" if "its trace gives" in str(reason) else "refused", str(reason)
    except Exception as error:
        return "crash", repr(error)[:200]


def outcomes(case, compiles):
    order = highest_order(case)
    results = {"program": outcome(by_program, case, order), "terms": outcome(by_terms, case, order)}
    if compiles and results["terms"][0] == "right" and (found := outcome(by_kernel, case, order)):
        results["kernel"] = found
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", help="names of operations")
    parser.add_argument("--share", type=float, default=1, help="of the operations to run")
    parser.add_argument("--samples", type=int, default=2, help="for each operation and dtype")
    parser.add_argument("--compiled", type=float, default=0.02, help="share that is compiled")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    counts, names = defaultdict(Counter), defaultdict(set)
    catalogue = operations()
    for op in catalogue:
        chance = random.Random(f"{options.seed} {op.full_name}")
        chosen = op.name in options.only if options.only else chance.random() < options.share
        if not chosen:
            continue
        for dtype in filter(op.supported_dtypes("cpu").__contains__, DTYPES):
            for case in cases(op, dtype, options.samples, chance):
                torch.manual_seed(chance.getrandbits(32))
                for way, (kind, why) in outcomes(case, chance.random() < options.compiled).items():
                    counts[way][kind] += 1
                    names["run"].add(op.full_name)
                    names[kind].add(op.full_name)
                    if kind not in ("right", "refused"):
                        print(kind, way, op.full_name, dtype, case.form, why, flush=True)
    print_header("Through", *OUTCOMES)
    for way, row in counts.items():
        print_row(way, *(row[kind] for kind in OUTCOMES))
    run, traced = len(names["run"]), len(names["right"])
    print(f"\n{run} of {len(catalogue)} operations had a sample to run, and {traced} were traced.")
    sys.exit(bool(names["wrong"] or names["crash"]))


if __name__ == "__main__":
    main()
