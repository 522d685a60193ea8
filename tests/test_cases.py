"""The shipped cases, the real records and closed forms."""

import numpy as np
import pytest

import kalmix as km
from helpers import FORMS, assert_moments, cases, close, co2_model, record

# The information form needs R and every predicted covariance to be invertible.
SINGULAR = ("exact sensor", "singular predicted covariance in the smoother")


def check(case, form):
    model = km.Model(**case["model"])
    for job, name in ((model.filter, "filtered"), (model.smooth, "smoothed")):
        result = job(case["z"], case.get("u"), form=form)
        assert_moments(result, case[name]["mean"], case[name]["cov"], case["tolerance"])
        close(result.loglik, case["loglik"], case["tolerance"])
    close(model.loglik(case["z"], case.get("u"), form=form), case["loglik"], case["tolerance"])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", cases("worked_examples") + cases("pitfalls"))
def test_case(case, form, backend):
    if form == "information" and case["name"] in SINGULAR:
        with pytest.raises(km.ModelError, match=r"information.*singular.*use form='sqrt'"):
            check(case, form)
    else:
        check(case, form)


@pytest.mark.parametrize("form", ["auto", "sqrt"])
@pytest.mark.parametrize("case", cases("ill_conditioned"))
def test_ill_conditioned_case(case, form, backend):
    check(case, form)


@pytest.mark.parametrize("case", cases("ill_conditioned"))
def test_ill_conditioned_case_streamed(case, backend):
    kf = km.KalmanFilter(km.Model(**case["model"]))
    for t, z in enumerate(case["z"]):
        kf.update(z)
        assert_moments(
            kf, case["filtered"]["mean"][t], case["filtered"]["cov"][t], case["tolerance"]
        )
        kf.predict()
    close(kf.loglik, case["loglik"], case["tolerance"])


@pytest.mark.parametrize(
    "case", [case for case in cases("worked_examples") if "published" in case.values[0]]
)
def test_published_table(case, backend):
    result = km.Model(**case["model"]).filter(case["z"], keep="all")
    for name, column in case["published"].items():
        np.testing.assert_allclose(getattr(result, name).ravel(), column, rtol=0, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_constant_in_closed_form(form, backend):
    P0, r, k = 3.0, 0.7, np.arange(1, 41)
    iteration = km.Model(1, 1, 0, r, x0=2, P0=P0).covariances(40, form=form)
    close(iteration.cov.ravel(), P0 * r / (r + k * P0), 1e-13)
    close(iteration.gain.ravel(), P0 / (r + k * P0), 1e-13)


def test_scalar_ar1_in_closed_form(backend):
    iteration = km.Model(0.8, 1, 0.36, 2.5, P0=7).covariances(30)
    close(iteration.cov, iteration.gain * 2.5, 1e-13)
    close(iteration.predicted_cov[1:], 0.64 * iteration.cov[:-1] + 0.36, 1e-13)


@pytest.mark.parametrize("form", FORMS)
def test_nile(form, backend):
    result = km.Model(F=1, H=1, Q=1469.1, R=15099).smooth(record("nile"), form=form)
    close(
        [result.loglik, result.mean[0, 0], result.cov[0, 0, 0]],
        [-633.46456365, 1111.66831913, 4032.15794181],
        1e-11,
    )


def test_co2(backend):
    result = co2_model().smooth(record("co2"))
    assert result.loglik == pytest.approx(-959.48535969, abs=1e-8)
    assert result.mean[[0, -1], 0] == pytest.approx([314.728782, 371.859602], abs=1e-6)
    assert result.std[[0, -1], 0] == pytest.approx([0.204746, 0.203655], abs=1e-6)


def test_co2_keeps_the_fast_form():
    assert co2_model().smooth(record("co2"), backend="native").form == "covariance"
