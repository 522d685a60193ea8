"""`after`, forecasts, gates and draws."""

import itertools

import numpy as np
import pytest

import kalmix as km
from helpers import assert_moments, assert_same, close, co2_model, random_data, random_model, record
from oracles import Joint

FEATURES = [
    "",
    "controls offsets",
    "S G controls",
    "predict_first controls S",
    "varying controls S offsets",
    "varying predict_first controls",
    "complex S",
]


def piece(model, part):
    return model.replace(
        **{
            name: array[part]
            for name in "FHQRBGScd"
            if (array := getattr(model, name)) is not None and array.ndim > 1 + (name not in "cd")
        }
    )


@pytest.mark.parametrize("batch", [(), (5,)])
@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("features", FEATURES)
def test_pieces_equal_the_whole(features, diffuse, batch, backend, rng):
    model = random_model(rng, 4, 2, 12, features, **{"P0": "diffuse"} if diffuse else {})
    z, u = random_data(rng, model, 12, batch)
    whole, result, loglik = model.filter(z, u), None, 0
    for part in itertools.starmap(slice, itertools.pairwise([0, 1, 1, 3, 8, 12])):
        own = piece(model, part) if part.start < part.stop else piece(model, slice(0, 1))
        arguments, earlier = (z[..., part, :], None if u is None else u[..., part, :]), result
        result = own.filter(*arguments, after=earlier)
        assert_moments(result, whole.mean[..., part, :], whole.cov[..., part, :, :])
        loglik += result.loglik
    close(loglik, whole.loglik)
    close(own.smooth(*arguments, after=earlier).mean, model.smooth(z, u).mean[..., 8:, :])


def test_pieces_keep_a_nearly_collinear_start(backend):
    model, z, result, loglik = co2_model(), record("co2")[:60], None, 0
    for value in z:
        result = model.filter([value], after=result)
        loglik += result.loglik
    close(loglik, model.loglik(z))
    close(result.mean[0], model.filter(z).mean[-1])


def test_a_reused_buffer_does_no_harm(backend, rng):
    model = random_model(rng, 2, 1, features="S controls")
    z, u = random_data(rng, model, 6, rows=0, components=0)
    buffers = z[:3].copy(), u[:3].copy()
    first = model.filter(*buffers)
    buffers[0][:], buffers[1][:] = z[3:], u[3:]
    close(model.filter(*buffers, after=first).mean, model.filter(z, u).mean[3:])


def test_after_needs_the_move_between_the_pieces():
    model = km.Model(1, 1, 1, 1, B=1)
    with pytest.raises(km.ModelError, match="earlier u has no entry"):
        model.filter([1.0], after=model.filter([1.0, 2, 3], [0.5, 0.5]))
    with pytest.raises(km.ModelError, match="1 states and this model has 2"):
        km.Model(np.eye(2), [1, 0], 1, 1).filter([1.0], after=model.filter([1.0]))


@pytest.mark.parametrize("job", ["filter", "smooth"])
@pytest.mark.parametrize("features", FEATURES)
def test_forecast(features, job, backend, rng):
    model = random_model(rng, 3, 2, 9, features)
    z, u = random_data(rng, model, 9, rows=0)
    z[5:] = np.nan
    joint, first = Joint(model, z, u), 4 + model.predict_first
    result = getattr(piece(model, slice(5)), job)(z[:5], None if u is None else u[:5])
    future = None
    if "varying" in features:
        moves = {
            name: array[first : first + 4]
            for name in "FQBc"
            if (array := getattr(model, name)) is not None
        }
        future = piece(model, slice(5, 9)).replace(**moves, S=None)
        with pytest.raises(km.ModelError, match="needs model="):
            result.forecast(4)
    ahead = result.forecast(4, None if u is None else u[first : first + 4], model=future)
    assert_moments(ahead, *(part[5:] for part in joint.filtered()))
    expected, spread = joint.moments(lambda t: 5, joint.measurements)
    close(ahead.measurement_mean, expected[5:])
    close(ahead.measurement_cov, spread[5:])


def test_forecast_uses_the_last_control(backend):
    result = km.Model(1, 1, 1, 1, B=1).filter([0.0, 1.0], [1, 10])
    close(result.forecast(3).mean.ravel(), [11, 11, 11])
    close(result.forecast(3, [100, 1000]).mean.ravel(), [11, 111, 1111])
    close(result.forecast(3, [20, 100, 1000]).mean.ravel(), [21, 121, 1121])
    assert result.forecast(0).mean.shape == (0, 1)


def test_interval():
    result = km.Model(1, 1, 1, 4).filter([None, 10.0])
    lower, upper = result.interval(0.6826894921370859)
    close([lower.ravel(), upper.ravel()], [[-np.inf, 8], [np.inf, 12]])
    close(result.forecast(1).measurement_interval(0.6826894921370859)[1], 13)
    with pytest.raises(km.ModelError, match="between 0 and 1"):
        result.interval(95)


@pytest.mark.parametrize("form", ["auto", "information", "sqrt"])
@pytest.mark.parametrize("features", ["", "S"])
def test_a_gated_step_is_a_missing_one(features, form, backend, rng):
    model = random_model(rng, 3, 2, features=features)
    z = model.simulate(40, rng=rng)[1]
    z[[7, 22, 39]] += 300
    outliers = np.isin(np.arange(40), [7, 22, 39])
    for job in (model.filter, model.smooth):
        gated, clean = (
            job(z, gate=30, form=form, keep="all"),
            job(np.where(outliers[:, None], np.nan, z)),
        )
        np.testing.assert_array_equal(gated.rejected, outliers)
        assert_same(gated, clean)
        assert (gated.nis[outliers] > 30).all()
        assert not gated.gain[outliers].any()
        close(gated.forecast(2).mean, clean.forecast(2).mean)
    assert not clean.rejected.any()


def assert_drawn_from(draws, mean, cov):
    """Within five standard errors."""
    draws = draws.reshape(len(draws), -1)
    std, bound = np.sqrt(cov.diagonal().real), 5 / np.sqrt(len(draws))
    assert (np.abs(draws.mean(axis=0) - mean) <= bound * std + 1e-12).all()
    assert (np.abs(np.cov(draws.T) - cov) <= 1.5 * bound * np.outer(std, std) + 1e-12).all()


@pytest.mark.parametrize("features", FEATURES)
def test_simulate(features, backend, rng):
    model = random_model(rng, 3, 2, 4, features)
    z, u = random_data(rng, model, 4)
    joint = Joint(model, z, u)
    states, measurements = model.simulate(4, u, size=20_000, rng=1)
    both = np.hstack([states.reshape(20_000, -1), measurements.reshape(20_000, -1)])
    assert_drawn_from(both, *joint.given(joint.states + joint.measurements, 0))
    np.testing.assert_array_equal(model.simulate(4, u, rng=3)[1], model.simulate(4, u, rng=3)[1])


@pytest.mark.parametrize("features", FEATURES)
def test_sample_posterior(features, backend, rng):
    model = random_model(rng, 3, 2, 5, features)
    z, u = random_data(rng, model, 5)
    joint = Joint(model, z, u)
    assert_drawn_from(
        model.sample_posterior(z, u, size=20_000, rng=1), *joint.given(joint.states, 5)
    )


def test_sample_posterior_from_a_diffuse_start(backend, rng):
    model = km.Model([[1.5, 1], [0, 1]], [1, 0], [0.3, 0.1], 1)
    z = rng.standard_normal((2, 120, 1))
    draws, smoothed = model.sample_posterior(z, size=(50, 100), rng=1), model.smooth(z)
    assert draws.shape == (50, 100, 2, 120, 2)
    for t in (0, 1, 119):
        assert_drawn_from(draws[:, :, 1, t].reshape(-1, 2), smoothed.mean[1, t], smoothed.cov[1, t])
    with pytest.raises(km.ModelError, match="not pinned"):
        model.sample_posterior([1.0])


def test_simulating_an_unstable_model_overflows_loudly():
    with pytest.raises(km.NumericalError, match=r"overflow at step 3[01]\d"):
        km.Model(10, 1, 1, 1, P0=1).simulate(400, rng=0)
