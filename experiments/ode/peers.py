"""The engines beside diffrax and CasADi's CVODES, on the same calls.

    python -m experiments.ode.peers [--only yeast ...] [--solvers compiled ...] [--seeds 0 1 2]

A call is ln det M for 10 values of theta, alone or with its gradient in theta, y0, the edges and
the controls. Each solver has a process of its own, and a seed draws the values of theta.
The peers carry S in the state, restart at every edge, and differentiate in reverse mode.
"""

import argparse
import os
import time
from functools import partial

import numpy as np
import torch

from torchmmx._ode import ENGINES, Engine

from . import calls
from .measure import alone, print_header, print_row

TOLERANCE = 1e-6  # relative, for every solver
ABSOLUTE_TOLERANCE = 1e-8  # of the peers; the engines have none
REPEATS = 3  # timed calls for each seed, after one that warms the engines' meshes


def yeast_rates(y, u, theta):
    growth = theta[0] * y[1] / (theta[1] + y[1])
    return (growth - u[0] - theta[3]) * y[0], u[0] * (u[1] - y[1]) - growth * y[0] / theta[2]


def cascade_rates(join, y, u, theta):
    flux = join([theta] * (y.shape[0] // theta.shape[0])) * y / (1 + y)
    return join([u[:1] * u[1:], flux[:-1]]) - flux - 0.1 * y


CASES = {
    "yeast": calls.yeast_experiment,
    "cascade-20": partial(calls.cascade_experiment, 20, 10),
    "cascade-50": partial(calls.cascade_experiment, 50, 10),
}


def engine_calls(name, case, tolerance=TOLERANCE):
    """Like each peer: functions of (theta, y0, edges, u), for the values and for the gradients."""
    engine = Engine(name, CASES[case]()[0], tolerance)

    def log_det(theta, y0, edges, u):
        s0 = y0.new_zeros(*y0.shape, theta.shape[1])
        return calls.log_det(engine, [theta, y0, s0, edges, u, u])

    def gradients(*arrays):
        leaves = [torch.tensor(x, requires_grad=True) for x in arrays]
        return torch.autograd.grad(log_det(*leaves).sum(), leaves)

    return lambda *arrays: log_det(*map(torch.tensor, arrays)), gradients


def diffrax_calls(case):
    """Tsit5 under jit and vmap, with diffrax's default adjoint, which checkpoints the steps."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"  # one thread, as the rest have
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def rates(y, u, theta):
        if case == "yeast":
            return jnp.stack(yeast_rates(y, u, theta))
        return cascade_rates(jnp.concatenate, y, u, theta)

    def joint_rates(t, state, given):
        (y, columns), (theta, u, duration) = state, given
        f, linear = jax.linearize(lambda y, theta: rates(y, u, theta), y, theta)
        return duration * f, duration * jax.vmap(linear)(columns, jnp.eye(len(theta)))

    def log_det(theta, y0, edges, u):
        def segment(state, given):
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(joint_rates),
                diffrax.Tsit5(),
                t0=0.0,
                t1=1.0,
                dt0=None,
                y0=state,
                args=(theta, *given),
                stepsize_controller=diffrax.PIDController(TOLERANCE, ABSOLUTE_TOLERANCE),
            )
            y, columns = (x[-1] for x in solution.ys)
            return (y, columns), columns @ columns.T

        start = y0, jnp.zeros((len(theta), len(y0)))
        _, information = jax.lax.scan(segment, start, (u, jnp.diff(edges)))
        return jnp.linalg.slogdet(information.sum(0))[1]

    values, gradients = (jax.jit(jax.vmap(f)) for f in (log_det, jax.grad(log_det, (0, 1, 2, 3))))
    return (
        lambda *arrays: jax.block_until_ready(values(*arrays)),
        lambda *arrays: jax.block_until_ready(gradients(*arrays)),
    )


def cvodes_calls(case):
    """BDF with a sparse LU factorisation, and CVODES's adjoint. CasADi interprets the rates."""
    import casadi

    theta, y0, _, _, u, _ = CASES[case]()[1]
    (members, p), n, segments = theta.shape, y0.shape[1], u.shape[1]
    joint, given = casadi.SX.sym("joint", n, 1 + p), casadi.SX.sym("given", p + 3)
    y, theta, u, duration = joint[:, 0], given[:p], given[p : p + 2], given[-1]
    if case == "yeast":
        f = casadi.vertcat(*yeast_rates(y, u, theta))
    else:
        f = cascade_rates(casadi.vcat, y, u, theta)
    rates = casadi.horzcat(f, casadi.jacobian(f, y) @ joint[:, 1:] + casadi.jacobian(f, theta))
    equations = {"x": casadi.vec(joint), "p": given, "ode": duration * casadi.vec(rates)}
    options = {"reltol": TOLERANCE, "abstol": ABSOLUTE_TOLERANCE}
    segment = casadi.integrator("segment", "cvodes", equations, 0, 1, options)

    inputs = [casadi.MX.sym("input", size) for size in (p, n, segments + 1, 2 * segments)]
    theta, y0, edges, u = inputs
    state, information = casadi.vertcat(y0, np.zeros(n * p)), 0
    for k in range(segments):
        given = casadi.vertcat(theta, u[2 * k : 2 * k + 2], edges[k + 1] - edges[k])
        state = segment(x0=state, p=given)["xf"]
        rows = casadi.reshape(state[n:], n, p)
        information += rows.T @ rows
    square = casadi.SX.sym("square", p, p)
    log_det = casadi.Function("log_det", [square], [casadi.sum1(casadi.log(casadi.ldl(square)[0]))])
    value = log_det(information)

    def on_members(output):
        function = casadi.Function("member", inputs, [output]).map(members)
        return lambda *arrays: function(*(x.reshape(members, -1).T for x in arrays)).full().T

    gradient = on_members(casadi.gradient(value, casadi.vcat(inputs)))
    return on_members(value), lambda *arrays: [gradient(*arrays)]


SOLVERS = {name: partial(engine_calls, name) for name in ENGINES}
SOLVERS |= {"diffrax": diffrax_calls, "cvodes": cvodes_calls}


def drawn_inputs(case, seed):
    """(theta, y0, edges, u) for a warming call and each timed one, about 0.2% apart."""
    theta, y0, _, edges, u, _ = (x.numpy() for x in CASES[case]()[1])
    random = np.random.default_rng(seed)
    theta = theta.mean(0) * random.uniform(0.5, 1.5, theta.shape)
    return [
        [x * (1 + 2e-3 * random.normal()) for x in (theta, y0, edges, u)]
        for _ in range(1 + REPEATS)
    ]


def flat(gradients):
    return np.concatenate([np.asarray(x).reshape(len(x), -1) for x in gradients], 1)


def run(solver, case, seeds):
    """CPU seconds of the set-up with the first calls, of each kind of warm call, and the errors."""
    began = time.process_time()
    functions = SOLVERS[solver](case)
    for function in functions:
        function(*drawn_inputs(case, seeds[0])[0])
    first = time.process_time() - began
    exact_values, exact_gradients = engine_calls("compiled", case, 1e-11)
    seconds, errors = [], []
    for seed in seeds:
        warming, *timed = drawn_inputs(case, seed)
        functions[0](*warming)
        for arrays in timed:
            results = []
            for function in functions:
                began = time.process_time()
                results.append(function(*arrays))
                seconds.append(time.process_time() - began)
        exact = flat(exact_gradients(*arrays))
        of_values = np.abs(np.ravel(np.asarray(results[0])) - exact_values(*arrays).numpy()).max()
        errors.append([of_values, np.linalg.norm(flat(results[1]) - exact) / np.linalg.norm(exact)])
    return first, np.median(np.reshape(seconds, (-1, 2)), 0), np.max(errors, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    default = [name for name in SOLVERS if name != "collocation"]  # which is slow at 50 states
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=default)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    columns = "First calls, s", "Value, ms", "Gradient, ms", "Error of value", "Of gradient"
    print_header("Problem", "Solver", *columns)
    for case in options.only:
        for solver in options.solvers:
            first, warm, errors = alone(run, solver, case, options.seeds)
            cells = [f"{1e3 * x:.1f}" for x in warm] + [f"{x:.0e}" for x in errors]
            print_row(case, solver, f"{first:.1f}", *cells)


if __name__ == "__main__":
    main()
