"""Maximum likelihood and EM."""

import numpy as np
import pytest

import kalmix as km
from helpers import close, co2_model, random_data, random_model, record


@pytest.mark.parametrize("method", ["mle", "em"])
@pytest.mark.parametrize(("Q", "R"), [(1000, 10000), (1, 1)])
def test_nile(Q, R, method):
    fit = km.Model(1, 1, Q, R).fit(record("nile"), method=method)
    assert fit.converged
    assert [fit.model.R[0, 0], fit.model.Q[0, 0]] == pytest.approx([15099, 1469.1], rel=2e-3)
    assert fit.model.filter(record("nile")).diagnostics(9).ljung_box.statistic[0] == pytest.approx(
        8.84, abs=0.005
    )
    assert [fit.stderr["R"][0, 0], fit.stderr["Q"][0, 0]] == pytest.approx([3145, 1280], rel=0.01)
    close(
        [fit.aic, fit.bic, fit.history[-1]],
        [4 - 2 * fit.loglik, 2 * np.log(100) - 2 * fit.loglik, fit.loglik],
    )
    assert "converged" in repr(fit)


@pytest.mark.parametrize(("Q", "R"), [(1e-8, 1e8), (1e12, 1e-3), (0, 1), (1e-12, 1e-12)])
def test_nile_from_far_away(Q, R):
    assert km.Model(1, 1, Q, R).fit(record("nile")).loglik == pytest.approx(-633.464564, abs=1e-5)


def test_nile_on_each_backend_and_through_build(backend):
    fit = km.fit(lambda p: km.Model(1, 1, *np.exp(p)), np.log([1000, 10000]), record("nile"))
    assert np.exp(fit.params) == pytest.approx([1469.1, 15099], rel=2e-3)
    assert fit.stderr == pytest.approx([1280 / 1469.1, 3145 / 15099], rel=0.01)


def test_build_may_refuse_some_vectors():
    fit = km.fit(lambda p: km.Model(1, 1, *p), [100.0, 100.0], record("nile"))
    assert fit.params == pytest.approx([1469.1, 15099], rel=2e-3)


def test_co2_from_a_naive_start():
    fit = co2_model(1, 1, 1, 1).fit(record("co2"))
    assert fit.converged
    assert fit.loglik > -959.49
    assert list(fit.params) == ["level", "slope", "seasonal", "noise"]
    assert fit.model.parameters == fit.params


def test_a_variance_reaches_zero(rng):
    z = np.tile([1.0, -1.0], 50) + 0.1 * rng.standard_normal(100)
    fit = km.models.random_walk().fit(z)
    assert (fit.converged, fit.params["level"]) == (True, 0)
    assert np.isnan(fit.stderr["level"])
    assert fit.params["noise"] == pytest.approx(z.var(ddof=1), rel=1e-4)


@pytest.mark.parametrize("method", ["mle", "em"])
def test_simulated_parameters_are_recovered(method, rng):
    truth = km.Model(
        [[0.8, 0.3], [-0.2, 0.5]],
        np.eye(2),
        [[1, 0.4], [0.4, 0.6]],
        [0.5, 0.3],
        B=[1, -2],
        d=[3, -1],
    )
    u = rng.standard_normal((6, 400))[..., None]
    z = truth.simulate(400, u, rng=rng)[1]
    z[rng.random(z.shape) < 0.1] = np.nan
    free = {"F": "full", "Q": "full", "R": "diagonal", "B": "full", "d": "full"}
    fit = truth.replace(F=0.3 * np.eye(2), Q=1, R=1, B=[0, 0], d=0).fit(
        z, u, free=free, method=method, tol=1e-4
    )
    assert (fit.converged, fit.n_params) == (True, 13)
    for name in free:
        assert (
            np.abs(getattr(fit.model, name) - getattr(truth, name)) <= 4 * fit.stderr[name]
        ).all(), name
        assert fit.stderr[name].max() < 0.1


MASK = np.array([[True, False, True], [False, True, False], [False, False, False]])


@pytest.mark.parametrize("features", ["", "predict_first"])
@pytest.mark.parametrize(
    "free",
    [
        ("Q", "R"),
        ("F", "H", "Q", "R", "B", "c", "d"),
        ("x0", "P0", "R"),
        {"Q": "scale", "R": "scale", "F": MASK},
        {"H": MASK[:2], "c": MASK[0], "R": "full"},
    ],
)
def test_em_never_lowers_the_likelihood(free, features, rng):
    model = random_model(
        rng,
        3,
        2,
        features="controls offsets " + features,
        **{} if {"x0", "B"} & set(free) else {"P0": "diffuse"},
    )
    z, u = random_data(rng, model, 40, (5,))
    with pytest.warns(km.ConvergenceWarning, match="max_iter=25"):
        fit = model.fit(z, u, free=free, method="em", max_iter=25)
    assert not fit.converged
    assert (np.diff(fit.history) > 0).all()
    close(fit.loglik, fit.model.loglik(z, u).sum())


def test_em_step_is_the_textbook_one(backend, rng):
    model = random_model(rng, 3, 2)
    z, _ = random_data(rng, model, 30, (), 0, 0)
    smoothed = model.smooth(z, keep="all")
    x = smoothed.mean
    second = smoothed.cov + x[:, :, None] * x[:, None, :]
    cross = (smoothed.lag_cov + x[1:, :, None] * x[:-1, None, :]).sum(axis=0)
    F, H = (
        cross @ np.linalg.inv(second[:-1].sum(axis=0)),
        z.T @ x @ np.linalg.inv(second.sum(axis=0)),
    )
    with pytest.warns(km.ConvergenceWarning):
        fitted = model.fit(z, free=("F", "H", "Q", "R"), method="em", max_iter=1).model
    close(fitted.F, F)
    close(fitted.H, H)
    close(fitted.Q, (second[1:].sum(axis=0) - F @ cross.T) / 29)
    close(fitted.R, (z.T @ z - H @ x.T @ z) / 30)


def test_masks_leave_other_entries_alone(rng):
    model = random_model(rng, 3, 2)
    z = model.simulate(500, rng=rng)[1]
    fit = model.fit(z, free={"F": MASK, "R": "diagonal", "Q": "scale"})
    assert fit.converged
    assert fit.loglik > model.loglik(z)
    np.testing.assert_array_equal(fit.model.F[~MASK], model.F[~MASK])
    assert fit.model.R[0, 1] == model.R[0, 1]
    close(fit.model.Q / model.Q, fit.model.Q[0, 0] / model.Q[0, 0])
    assert not fit.stderr["F"][~MASK].any()


@pytest.mark.parametrize("features", ["S", "complex"])
def test_models_without_an_exact_gradient(features, rng):
    model = random_model(rng, 2, 2, features=features)
    z = model.simulate(600, rng=rng)[1]
    fit = model.replace(R=2 * model.R).fit(z, free="R")
    assert fit.converged
    assert (np.abs(fit.model.R - model.R) < 4 * fit.stderr["R"]).all()


def test_a_fit_that_stops_early_says_so(capsys):
    pytest.importorskip("tqdm")
    with pytest.warns(km.ConvergenceWarning, match="max_iter=1") as caught:
        fit = km.Model(1, 1, 1, 1).fit(record("nile"), max_iter=1, progress=True)
    assert caught[0].filename == __file__
    assert not fit.converged
    assert "loglik" in capsys.readouterr().err


def test_a_likelihood_without_a_maximum():
    with pytest.warns(km.ConvergenceWarning):
        assert not km.Model(1, 1, 1, 1).fit(np.ones(20)).converged


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"free": "K"}, "free takes"),
        ({"free": {"Q": "half"}}, "'diagonal'"),
        ({"free": "P0"}, "diffuse"),
        ({"free": "B"}, "no B"),
        ({"free": {"F": [[1]]}}, "boolean mask"),
        ({"method": "ols"}, "method must be"),
        ({"free": "G", "method": "em"}, "use method='mle'"),
        ({"z": [np.nan]}, "no measurement"),
        ({"z": [1, np.inf]}, "infinite"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(km.ModelError, match=words):
        km.Model(1, 1, 1, 1).fit(**{"z": [1.0, 2, 4]} | arguments)
