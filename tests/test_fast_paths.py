"""The paths for structure and for middle sizes, each against one that knows nothing of it."""

import pickle

import numpy as np
import pytest

import kalmix as km
from helpers import FORMS, assert_moments, assert_same, close, random_data, random_model

M = km.models


@pytest.mark.parametrize("n", [*range(4, 14), 16, 17, 24, 29, 40, 49])
@pytest.mark.parametrize("m", [1, 3, 21])
def test_each_compiled_size(n, m, rng):
    model = random_model(rng, n, m, features="offsets controls")
    z, u = random_data(rng, model, 12)
    plain = model.smooth(z, u, form="covariance", backend="reference")
    for form in ("covariance", "sqrt"):
        assert_same(model.smooth(z, u, form=form), plain)


@pytest.mark.parametrize("n", [5, 6, 8, 9, 12, 13, 16])
@pytest.mark.parametrize("m", [2, 4, 5, 6, 7, 9])
@pytest.mark.parametrize("last_noise", [None, 1.0, 0.0])
def test_observations_taken_jointly(n, m, last_noise, rng):
    changes = {} if last_noise is None else {"R": np.r_[rng.uniform(0.1, 2, m - 1), last_noise]}
    model = random_model(rng, n, m, features="offsets", **changes)
    z = random_data(rng, model, 15)[0]
    for run in (model.filter, model.smooth):
        plain = run(z, form="covariance", backend="reference", gate=4 * m, keep="all")
        joint = run(z, form="covariance", gate=4 * m, keep="all")
        assert_same(joint, plain)
        close(joint.gain, plain.gain)


@pytest.mark.parametrize("n", range(4, 12))
@pytest.mark.parametrize("P0", [2, "diffuse"])
def test_own_gaps_side_by_side(n, P0, rng):
    model = random_model(rng, n, 3, features="controls offsets", P0=P0)
    z, u = random_data(rng, model, 50, (7,), components=0)
    batch = model.filter(z, u, keep=("mean", "cov", "std"))
    for k in range(7):
        alone = model.filter(z[k], u[k])
        assert_moments(alone, batch.mean[k], batch.cov[k], 1e-8)
        close(batch.std[k], alone.std, 1e-8)
        close(batch.loglik[k], alone.loglik)


@pytest.mark.parametrize(
    "model",
    [
        M.local_linear_trend(0.1, 0.01) + M.seasonal(13, 0.05),
        M.random_walk(0.1) + M.seasonal(24, 0.0) + M.ar([0.5]),
        M.seasonal(7, 1.0) + M.seasonal(20, 0.1, noise=0.0),
    ],
)
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_lagged_states(model, gaps, rng):
    model = model.replace(P0=3, c=rng.standard_normal(model.n_states))
    z = random_data(rng, model, 900, rows=gaps, components=0)[0]
    # With the lagged covariances, every state's are multiplied out.
    assert_same(model.smooth(z), model.smooth(z, keep="all"), 1e-8)


@pytest.mark.parametrize("first", [0, 30, 1500, 3000])
def test_a_regressor_that_starts_late_or_never(first, rng):
    X = rng.standard_normal((3000, 4))
    X[:first, 2] = 0
    model, z = M.regression(X, drift=1e-3, noise=1), rng.standard_normal(3000)
    result, wide = model.smooth(z), model.replace(P0=1e12).smooth(z, form="sqrt")
    known = [0, 1, 2, 3] if first < 3000 else [0, 1, 3]
    close(result.mean, wide.mean, 1e-7)
    close(result.std[:, known], wide.std[:, known], 1e-7)
    assert np.isinf(result.std[:, 2]).all() == (first == 3000)


@pytest.mark.parametrize("lag", [0, 1, 6])
@pytest.mark.parametrize("features", ["", "controls offsets", "controls predict_first", "G S"])
@pytest.mark.parametrize("form", FORMS)
def test_the_fixed_lag_core(lag, features, form, rng):
    model = random_model(rng, 3, 2, features=features, P0="diffuse" if lag else 2)
    z, u = random_data(rng, model, 16)
    smoother = km.FixedLagSmoother(model, lag, form, backend="native")
    for t in range(16):
        found = smoother.update(z[t], None if u is None else u[t])
        assert (found is None) == (t < lag)
        if found:
            whole = model.smooth(z[: t + 1], None if u is None else u[: t + 1])
            close(found[0], whole.mean[t - lag], 1e-8)
            close(found[1], whole.cov[t - lag], 1e-8)
        if t % 5 == 1:
            smoother = pickle.loads(pickle.dumps(smoother))


def test_the_fixed_lag_core_gives_way_and_loses_nothing():
    model, z = km.Model(1, 1, 1, 1), [1.0, 2.0, np.ma.masked, 4.0, 1j, 3.0]
    smoother = km.FixedLagSmoother(model, 1)
    for value in z:
        with pytest.raises(km.ModelError, match="infinite"):
            smoother.update(np.inf)
        found = smoother.update(value)
    close(found[0], model.smooth([1, 2, np.nan, 4, 1j, 3]).mean[-2])


@pytest.mark.parametrize("features", ["", "varying controls", "S G", "complex"])
@pytest.mark.parametrize("form", ["auto", "sqrt"])
def test_a_second_thread_changes_no_bit(features, form, rng):
    model = random_model(rng, 7, 3, 2500, features)
    z, u = random_data(rng, model, 2500)
    one, two = (model.smooth(z, u, form=form, keep="all", gate=30, workers=k) for k in (1, 2))
    for name in ("mean", "cov", "lag_cov"):
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_second_thread_changes_no_bit_of_a_late_diffuse_start(noise, rng):
    X = rng.standard_normal((3000, 6))
    X[:2500, -1] = X[:, -2] = 0
    model = M.regression(X, drift=1e-3, noise=noise)
    z = model.replace(P0=1).simulate(3000, rng=rng)[1]
    one, two = (model.smooth(z, workers=k) for k in (1, 2))
    assert np.isinf(one.cov[:, -2, -2]).all() and np.isfinite(one.cov[:, -1, -1]).all()
    np.testing.assert_array_equal(one.mean, two.mean)
    np.testing.assert_array_equal(one.cov, two.cov)
