"""How a run ends, what it tells its callbacks, and how it resumes."""

import dataclasses
import math
import shutil
import signal
from pathlib import Path

import pytest
import torch
from pytest import approx

import torchmmx as mmx
from tests.design.models import decay, decay_experiment, regression, tank, vector
from tests.device_check import strict_device
from torchmmx import design
from torchmmx.design._problem import StudyOptions, make_study, seeded
from torchmmx.design._run import checkpoint as _checkpoint
from torchmmx.design._run import multistart as _multistart
from torchmmx.design._run import solve as _solve
from torchmmx.design._search import race as _race
from torchmmx.problems import michaelis_menten

FIXTURES = Path(__file__).parents[2] / "fixtures"
QUADRATIC = {"experiment": regression(3), "theta": [1, 1, 1]}


def test_parameters_that_cannot_be_told_apart_are_named():
    initial = {"y": lambda theta: theta[..., 0] * theta[..., 1]}
    experiment = design.Experiment(decay, initial, samples=design.Samples(4), horizon=5)
    result = design.optimize(experiment, mmx.Box([1] * 3, [2] * 3), parameters=["a", "b", "k"])
    assert result.status == "singular" and not result.success and math.isfinite(result.value)
    assert result.unidentifiable == ("a", "b")
    assert "a and b cannot be told apart" in result.message


def test_fewer_readings_than_parameters():
    result = design.optimize(decay_experiment([1]), [3, 2], parameters=["a", "k"])
    assert result.status == "singular"
    assert "a and k cannot be told apart; 2 parameters need as many readings" in result.message


def test_a_theta_at_which_a_parameter_has_no_effect_is_named():
    box = mmx.Box([0, 1], [2, 2])
    result = design.optimize(decay_experiment([0, 1]), box, parameters=["a", "k"])
    assert "At a = 0" in result.message and "no reading depends on k" in result.message


def test_a_singular_start_is_no_obstacle():
    result = design.optimize(regression(2), [1, 1], start=design.StaticDesign({"x": [0.5]}, [1]))
    assert result.success and result.design.points["x"].tolist() == [-1, 1]


def test_a_start_that_cannot_be_integrated_is_a_clear_error():
    experiment = design.Experiment(
        lambda t, y, u, theta: theta * y**2,
        {"y": design.Free(1, 2, start=1)},
        samples=[2],
        horizon=2,
    )
    with pytest.raises(ValueError, match=r"starting design cannot be scored: at theta\[0\] = 1, "):
        design.optimize(experiment, [1.0], engine="collocation")


def test_an_exception_in_the_model_reaches_the_caller():
    def model(x, theta):
        raise ValueError("mine")

    with pytest.raises(ValueError, match="^mine$"):
        design.optimize(dataclasses.replace(regression(2), model=model), [1, 1])


def test_a_finite_set_and_an_ellipsoid():
    """The worst case of one sample of exp(-kt) is at the largest k, whose best time is 1 / k."""
    experiment = design.StaticExperiment(
        lambda x, theta: torch.exp(-theta * x), {"t": design.Free(0, 5)}, points=1
    )
    for theta in (mmx.Finite([[1.0], [4.0], [2.0]]), mmx.Ellipsoid([3], [[4]], 0.5)):
        result = design.optimize(experiment, theta)
        assert result.design.points["t"].item() == approx(0.25, abs=1e-6)
        assert result.maximizers[0].item() == approx(4)


def test_the_exchange_method_finds_the_same_design():
    result = design.optimize(**michaelis_menten.problem(), method="exchange")
    assert result.success and result.value == approx(0.79247, abs=1e-5)


def test_a_design_that_exploits_integration_error_is_solved_again(monkeypatch):
    class Flattering(_solve.Score):
        """The first solve is told that larger inputs are better than they are."""

        solves = 0

        def __init__(self, *arguments):
            super().__init__(*arguments)
            Flattering.solves += 1
            self.bias = 0.3 * (Flattering.solves == 1)

        def __call__(self, x, y):
            return super().__call__(x, y) + self.bias * (3 + x[:, :3].sum(1))

    monkeypatch.setattr(_solve, "Score", Flattering)
    result = design.optimize(**QUADRATIC)
    assert Flattering.solves == 2 and result.success
    assert result.value == approx(math.log(4 / 27), abs=1e-6)


def test_more_starts_leave_a_local_optimum():
    def ripple(x, theta):
        return theta * x * torch.sin(x)

    experiment = design.StaticExperiment(ripple, {"x": design.Free(0, 12, start=2)}, points=1)
    one, two = (design.optimize(experiment, [1.0], starts=starts) for starts in (1, 2))
    assert one.design.points["x"].item() == approx(2.028758, abs=1e-5)  # roots of tan x = -x
    assert two.design.points["x"].item() == approx(11.085538, abs=1e-5)


def test_callbacks_see_one_numbered_stream_and_can_stop_it():
    seen = []
    result = design.optimize(**QUADRATIC, starts=2, callbacks=[seen.append])
    assert [record.iteration for record in seen] == list(range(result.iterations + 1))
    assert [record.value for record in seen] == [record.value for record in result.history]
    assert seen[-1].value == approx(result.value) and isinstance(seen[-1].x, design.StaticDesign)

    stopped = design.optimize(**QUADRATIC, starts=2, callbacks=[lambda record: record.event == "p"])
    assert stopped.status == "interrupted" and stopped.history[-1].event == "p"
    assert stopped.value == approx(math.log(4 / 27))


def test_limits_and_signals_end_a_run_with_a_valid_design():
    def interrupt(record):
        signal.raise_signal(signal.SIGINT)

    for options, status in [
        ({"max_iter": 0}, "iteration_limit"),
        ({"max_time": 0}, "time_limit"),
        ({"callbacks": [interrupt]}, "interrupted"),
    ]:
        result = design.optimize(regression(3), [1, 1, 1], starts=3, **options)
        assert (result.status, result.success, result.iterations) == (status, False, 0)
        assert result.violation <= 1e-6 and math.isfinite(result.value)


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr(_race, "STEPS", 1)
    monkeypatch.setattr(_race, "_AGREEING", math.inf)
    monkeypatch.setattr(_multistart, "MOST_HOPS", 2)
    monkeypatch.setattr(_multistart, "BRIEF", 3)


def pulsed_tank():
    control = design.Piecewise(0, 1, pieces=3, duration=(1, None))
    experiment = design.Experiment(
        tank, {"y": 0}, controls={"u": control}, samples=design.Samples(4, (0.5, 5)), horizon=8
    )
    start = {
        "sample_times": [1.5, 3.5, 5.5, 7.5],
        "controls": {"u": {"levels": [0.8, 0.2, 0.8], "switch_times": [3, 6]}},
    }
    theta = mmx.Box([1, 0.5], [1, 1])
    return {"experiment": experiment, "theta": theta, "start": start, "engine": "collocation"}


def trace(result):
    records = [dataclasses.replace(record, seconds=0) for record in result.history]
    return result.value, result.status, result.design.sample_times.tolist(), records


def test_a_run_resumed_in_any_stage_ends_bit_identical(tmp_path, monkeypatch, short_search):
    path, copies, write = tmp_path / "run.pt", [], _checkpoint.Checkpoint._write

    def keep_copy(checkpoint):
        write(checkpoint)
        copies.append(shutil.copy(path, tmp_path / f"{len(copies)}.pt"))

    with monkeypatch.context() as patch:
        patch.setattr(_checkpoint.Checkpoint, "_write", keep_copy)
        whole = design.optimize(**pulsed_tank(), max_iter=11, checkpoint=path)
    assert [record.event == "p" for record in whole.history].count(True) == 3
    stages = {}
    for copy in copies:
        state = torch.load(copy, weights_only=True)["state"]
        stages.setdefault(next(iter(state["solver"]), list(state["finished"])[-1]), copy)
    for stage in ("parent", "start 2, hop 0", "start 2, hop 1", "solve 2"):
        seen = []
        options = {"checkpoint": stages[stage], "callbacks": [seen.append]}
        assert trace(design.optimize(**pulsed_tank(), max_iter=11, **options)) == trace(whole)
        assert seen[0].iteration > 0


def test_a_raised_limit_goes_on_and_a_finished_run_is_not_repeated(tmp_path):
    problem, seen = QUADRATIC | {"checkpoint": tmp_path / "run.pt"}, []
    assert design.optimize(**problem, max_iter=3).status == "iteration_limit"
    resumed, whole = design.optimize(**problem), design.optimize(**QUADRATIC)
    again = design.optimize(**problem, callbacks=[seen.append])
    assert resumed.value == whole.value == again.value and not seen


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"criterion": "A"}, "the criterion"),
        ({"theta": [1, 1, 2]}, "the set of theta"),
        ({"experiment": regression(4)}, "its limits"),
        ({"experiment": regression(3, noise_std=2)}, "the model, noise or prior"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused_and_kept(tmp_path, change, cause):
    path = Path(shutil.copy(FIXTURES / "design_checkpoint_v1.pt", tmp_path))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem.*{cause}"):
        design.optimize(**QUADRATIC | change, checkpoint=path)
    assert path.read_bytes() == before


def test_a_stored_checkpoint_resumes(tmp_path):
    path, seen = shutil.copy(FIXTURES / "design_checkpoint_v1.pt", tmp_path), []
    result = design.optimize(
        regression(3), [1, 1, 1], starts=2, checkpoint=path, callbacks=[seen.append]
    )
    assert result.success and result.value == approx(math.log(4 / 27)) and seen[0].iteration > 0


def test_every_tensor_of_a_run_is_made_on_the_problems_device(device, short_search):
    theta, prior = mmx.Box([1, 0.5], [1, 1]), vector(1, 1).diag().to(device)
    options = {"prior": prior, "starts": 2, "max_iter": 2, "device": device}
    with strict_device():
        result = design.optimize(regression(1, runs=4), theta, "E", True, **options)
        assert "runs" in result.summary()
    assert result.design.weights.device == result.maximizers.device == device


def test_every_tensor_of_the_search_is_made_on_the_problems_device(device, short_search):
    experiment = design.Experiment(
        tank,
        {"y": lambda theta: 0.1 * theta[..., 0]},
        controls={"u": design.Piecewise(0, 1, pieces=2, linear=True)},
        samples=design.Samples(2, (0.1, 1)),
        horizon=design.Free(1, 2),
        observe=lambda y, theta: y**2,
        noise_variance=[[0.5]],
        limits={"y": (None, 9)},
    )
    with strict_device():
        study = make_study(
            experiment, [1, 0.5], StudyOptions(criterion="A", relative=True, device=device)
        )
        search, x = _race.Search(study), study.layout.upper[None, study.layout.free]
        pool = search.hop(search.race(x, 1, seeded(0)), seeded(1))
        assert study.layout.constraints()["ineq"](x[0]).device == device
    assert pool.x.device == device and pool.scores.isfinite().all()


def test_global_state_is_left_alone():
    before = torch.get_rng_state()
    with torch.inference_mode():
        result = design.optimize(regression(2), [1, 1], starts=2)
        assert design.information(regression(2), result.design, vector(1, 1)).trace() == approx(2)
    assert result.success and torch.equal(torch.get_rng_state(), before)


def test_a_success_names_the_checks_that_were_skipped_even_after_a_resume(tmp_path):
    problem = {"experiment": regression(2), "theta": [1, 1], "checkpoint": tmp_path / "run.pt"}
    assert "Skipped" not in design.optimize(**problem, max_iter=1).message
    result = design.optimize(**problem)
    assert result.success and "Skipped to save time" in result.message
    assert design.optimize(**problem).message == result.message
