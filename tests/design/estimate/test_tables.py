"""Dosing records, long tables and censored readings, against closed forms and SciPy."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

from torchmmx import design

V, K = 20.0, 0.2


def elimination(t, y, u, theta):
    return -theta[..., 1:2] * y


def concentration(y, theta):
    return y / theta[..., :1]


BODY = design.Experiment(
    elimination, {"body": 0}, doses=[design.Dose("body", 1)],
    observe=concentration, responses=["cp"], samples=[1], horizon=48,
    noise_std=0.1,
)  # fmt: skip
LINE = design.StaticExperiment(
    lambda x, theta: theta[..., :1] + theta[..., 1:] * x, {"x": design.Free(0, 9)},
    points=2, responses=["signal"], noise_std=0.5,
)  # fmt: skip


def fit(tmp_path, text, experiment=BODY, start=(15, 0.3), **options):
    (tmp_path / "table.csv").write_text(text)
    options = {"starts": 1, "engine": "collocation"} | options
    return design.fit(experiment, {}, tmp_path / "table.csv", start, **options)


def level(time, *doses):
    """The concentration after doses (time, amount, duration), with a bolus at `time` included."""
    total = 0
    for start, amount, duration in doses:
        given = min(time - start, duration)
        if given >= 0:
            share = -math.expm1(-K * given) / (K * duration) if duration else 1
            total += amount * share * math.exp(-K * (time - start - given))
    return total / V


def test_each_subject_gets_the_doses_of_its_own_rows(tmp_path):
    repeated = [(time, 100, 0) for time in (0, 12, 24)]
    rows = [
        "a,0,0,.,.,.,.,0,0",  # before the dose of the same time
        "a,0,0,100,0,12,2,1,1",
        f"a,0,{100 / V},.,.,.,.,0,0",  # and after it
        f"a,12,{level(12, repeated[0])},.,.,.,.,0,0",  # a trough
        f"a,27,{level(27, *repeated)},.,.,.,.,0,0",
        "a,28,99,.,.,.,.,0,1",
        "a,29,99,.,.,.,.,2,0",
        "b,0,0,300,0,12,2,1,1",
        f"b,27,{3 * level(27, *repeated)},.,.,.,.,0,0",
        "c,1,.,80,20,.,.,1,1",
        f"c,3,{level(3, (1, 80, 4))},.,.,.,.,0,0",
        "c,6,.,50,0,.,.,101,1",
        f"c,9,{level(9, (1, 80, 4), (6, 50, 0))},.,.,.,.,0,0",
        "placebo,3,0,.,.,.,.,0,0",
    ]
    fitted = fit(tmp_path, "\n".join(["#ID,TIME,DV,AMT,RATE,II,ADDL,EVID,MDV", *rows]))
    assert fitted.theta.tolist() == approx([V, K], rel=1e-6) and fitted.chi_square < 1e-8
    assert fitted.degrees_of_freedom == 6 and "1 subjects have no dose" in fitted.message
    assert design.report(pickle.loads(pickle.dumps(fitted)), tmp_path) == fitted.summary()


def test_the_experiment_gives_the_lag_of_a_tables_doses(tmp_path):
    late = replace(BODY, doses=[design.Dose("body", 1, lag=0.5)])
    rows = "".join(f"{t},{level(t, (0.5, 60, 0))},.\n" for t in (0, 1, 4))
    assert fit(tmp_path, f"time,dv,amt\n0,.,60\n{rows}", late).theta.tolist() == approx([V, K])


def test_a_dose_that_is_the_initial_state_counts_once(tmp_path):
    text = "time,dv,amt\n0,.,60\n" + "".join(f"{t},{level(t, (0, 60, 0))},.\n" for t in (1, 4))
    loaded = replace(BODY, doses=(), initial={"body": 60})
    assert fit(tmp_path, text, loaded).theta.tolist() == approx([V, K])
    with pytest.raises(ValueError, match="initial value may stand for one of them"):
        fit(tmp_path, text.replace(",60", ",70"), loaded)


def test_doses_under_an_unknown_heading_are_said_not_to_be_read(tmp_path):
    fitted = fit(tmp_path, "TIME,DV,GIVEN,MDV\n0,0,60,1\n1,0.04,.,0\n4,0.02,.,0")
    assert "not read: the columns 'GIVEN'" in fitted.message


REFUSED = {
    "'SS': '1' is not supported": "TIME,DV,AMT,SS\n0,.,5,1\n1,2,.,0",
    "'EVID': '4' is not supported": "TIME,DV,AMT,EVID\n0,.,5,4\n1,2,.,0",
    "'RATE': '-1' is not supported": "TIME,DV,AMT,RATE\n0,.,5,-1\n1,2,.,0",
    "RATE -2": "TIME,DV,AMT,RATE\n0,.,5,-2\n1,2,.,0",
    "'ADDL': '3' needs the interval": "TIME,DV,AMT,ADDL\n0,.,5,3\n1,2,.,0",
    "'CMT': '2' is no state": "TIME,DV,AMT,CMT\n0,.,5,2\n1,2,.,1",
    "'CMT': '2' is no response": "TIME,DV,CMT\n1,2,2\n1,2,3",
    "has a reading too": "TIME,DV,AMT\n0,3,5\n1,2,.",
    "is a dose, but EVID is 0": "TIME,DV,AMT,EVID\n0,3,5,0",
    "no column AMT": "TIME,DV,EVID\n0,0,1\n1,2,0",
    "'DATE'": "DATE,TIME,DV,AMT\n1,8,.,5\n2,8,2,.",
    "OCC.*overlap": "ID,OCC,TIME,DV,AMT\n1,1,0,.,5\n1,1,2,2,.\n1,2,0,.,5\n1,2,2,2,.",
    "a dose but no subject": "ID,TIME,DV,AMT\n,0,.,5\n1,1,2,.",
    "'DVID': 'pca' is no response": "TIME,DV,DVID\n1,2,pca",
    "'DVID': '2' is no response": "TIME,DV,DVID\n1,2,1\n1,2,2",
    "'simulationConditionId': 'b' differs": "time,measurement,simulationConditionId\n1,2,a\n1,2,b",
    "'BLQ': '1' marks a censored reading without a limit": "TIME,DV,BLQ\n1,0,1",
    "'LIMIT': '0' is not supported": "TIME,DV,CENS,LIMIT\n1,2,1,0",
    "row 2 has 3 cells": "time,cp\n1,2,5\n2,1,5",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_would_change_the_meaning_of_a_row_is_refused_by_name(tmp_path, cause):
    with pytest.raises(ValueError, match=f"table.csv: .*{cause}"):
        fit(tmp_path, REFUSED[cause])


@pytest.mark.parametrize(
    "text",
    [
        '"x" "signal"\n"1" 0 1\n"2" 1 3\n"3" 2 5',
        '"","x","signal"\n"1",0,1\n"2",1,3\n"3",2,5',
        "x;DV;DVID\n0;1,0;Signal\n1;3,0;signal\n1;77;other\n2;5;signal",
        "observableId\tmeasurement\tx\nsignal\t1\t0\nsignal\t3\t1\nsignal\t5\t2",
    ],
)
def test_row_names_and_long_tables(tmp_path, text):
    fitted = fit(tmp_path, text, LINE)
    assert fitted.theta.tolist() == approx([1, 2]) and fitted.degrees_of_freedom == 1
    assert ("not read: 1 readings of 'other'" in fitted.message) == ("other" in text)


X = np.arange(10.0)
Y = np.array([0.2, 1.4, 1.1, 2.9, 3.1, 4.8, 5.2, 7.1, 7.3, 8.9])
LOW = Y < 3


def censored_loss(a, b, std):
    below = stats.norm.logcdf(3, a + b * X[LOW], std)
    return -below.sum() - stats.norm.logpdf(Y[~LOW], a + b * X[~LOW], std).sum()


@pytest.mark.parametrize(
    ("header", "low", "high", "sign"),
    [
        ("signal", "<3", "{}", 1),
        ("signal", ">-3", "{}", -1),
        ("DV,CENS", "3,1", "{},0", 1),
        ("DV,CENS", "-3,-1", "{},0", -1),
        ("DV,LLOQ", "BLQ,3", "{},3", 1),
        ("DV,BLQ,LLOQ", "0,1,3", "{},0,3", 1),
    ],
)
def test_a_censored_reading_counts_by_its_probability(tmp_path, header, low, high, sign):
    rows = [f"{x},{low if y < 3 else high.format(sign * y)}" for x, y in zip(X, Y, strict=True)]
    fitted = fit(tmp_path, "\n".join([f"x,{header}", *rows]), LINE)
    best = optimize.minimize(lambda theta: censored_loss(*theta, 0.5), [0, 1]).x
    assert fitted.success and (sign * fitted.theta).tolist() == approx(best, abs=1e-4)
    losses = [censored_loss(best[0] + step, best[1], 0.5) for step in (-1e-3, 0, 1e-3)]
    assert fitted.information[0, 0].item() == approx(np.diff(losses, 2)[0] * 1e6, rel=1e-3)


def test_censored_readings_of_subjects_who_vary_are_near_the_exact_likelihood(tmp_path):
    constant = design.Experiment(
        lambda t, y, u, theta: 0 * y, {"y": lambda theta: theta[..., 0]}, samples=[1], horizon=3,
        noise_std=0.5, variability=[1.0], random_effects="additive",
    )  # fmt: skip
    subjects = [[2.1, 1.6, 2.6], [None, 0.3, None], [0.9, 1.2, 0.4], [0.2, None, 0.7]]
    rows = [f"{i},{t},{y or '<0'}" for i, own in enumerate(subjects) for t, y in enumerate(own)]
    grid = np.linspace(-8, 8, 801)

    def loss(mean):
        total = 0
        for own in subjects:
            terms = [
                stats.norm.pdf(y, grid, 0.5) if y else stats.norm.cdf(0, grid, 0.5) for y in own
            ]
            total -= np.log(integrate.trapezoid(np.prod(terms, 0) * stats.norm.pdf(grid, mean)))
        return total

    fitted = fit(tmp_path, "\n".join(["ID,time,y", *rows]), constant, [1])
    best = optimize.minimize_scalar(loss, bounds=(-2, 2)).x
    assert fitted.success and fitted.theta.item() == approx(best, abs=0.01)
