"""The exact gradient against differences of the likelihood."""

import numpy as np
import pytest

import kalmix as km
from helpers import close, co2_model, random_data, random_model, record

COVARIANCES = ("Q", "R", "P0")


def check(model, z, u, names, rng, tolerance=1e-6):
    """Along a random direction in each matrix, which keeps the zeros of a singular covariance."""
    loglik, gradient = model.loglik_gradient(z, u, wrt=names)
    close(loglik, np.sum(model.loglik(z, u)))
    for name in names:
        value = getattr(model, name)
        assert gradient[name].shape == value.shape
        direction = rng.standard_normal(value.shape)
        if name in COVARIANCES:
            std = np.sqrt(np.nan_to_num(value.diagonal(0, -2, -1), posinf=0))
            direction = (
                (direction + direction.swapaxes(-1, -2)) * std[..., None] * std[..., None, :]
            )
        nearby = [
            model.replace(**{name: value + step * direction}) for step in (-4e-6, -2e-6, 2e-6, 4e-6)
        ]
        slope = (
            np.dot([1, -8, 8, -1], [np.sum(near.loglik(z, u, backend="native")) for near in nearby])
            / 24e-6
        )
        assert np.vdot(gradient[name], direction) == pytest.approx(
            slope, rel=tolerance, abs=tolerance
        ), name


@pytest.mark.parametrize("P0", ["own", "diffuse", [np.inf, 2, 0.5], "stationary"])
@pytest.mark.parametrize("steps", [4, 30])
@pytest.mark.parametrize("features", ["", "diagonal", "G predict_first", "varying G"])
def test_every_matrix(features, steps, P0, backend, rng):
    model = random_model(rng, 3, 3, steps, features + " controls offsets")
    names = (
        ["F", "H", "Q", "R", "B", "c", "d", "x0"]
        + ["G"] * ("G" in features)
        + ["P0"] * (P0 != "diffuse")
    )
    if P0 != "own":
        model = model.replace(P0=2 if P0 == "stationary" and "varying" in features else P0)
    check(model, *random_data(rng, model, steps, (2,), 0.1, 0.1), names, rng)


@pytest.mark.parametrize("n", [1, 2, 4, 6, 11, 15, 18])
def test_every_size(n, rng):
    model = random_model(rng, n, 2, P0="diffuse")
    check(model, *random_data(rng, model, 40), ["F", "H", "Q", "R"], rng)


def test_long_series_by_series_models_and_a_wide_prior(rng):
    model = random_model(rng, 4, 2)
    check(model, *random_data(rng, model, 6000, (), 0.003, 0), ["F", "H", "Q", "R"], rng)
    own = model.replace(R=model.R * np.array([1, 2, 3]).reshape(3, 1, 1, 1))
    check(own, *random_data(rng, model, 20, (3,)), ["Q", "R"], rng)
    check(model.replace(P0=1e9), *random_data(rng, model, 60), ["Q", "R"], rng)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (3, 3), (6, 2), (14, 1), (20, 5)])
@pytest.mark.parametrize("features", ["offsets controls", "diagonal G predict_first"])
def test_steps_in_the_steady_state(n, m, features, rng):
    """Against the same model with a time axis, which never has one."""
    model = random_model(rng, n, m, features=features)
    z, u = random_data(rng, model, 2500, rows=0.001, components=0.001)
    names = ("F", "H", "Q", "R", "x0", "P0") + ("B", "c", "d") * (u is not None)
    plain = model.replace(R=np.tile(model.R, (2500, 1, 1))).loglik_gradient(z, u, wrt=names)[1]
    plain["R"] = plain["R"].sum(axis=0)
    for name, value in model.loglik_gradient(z, u, wrt=names)[1].items():
        size = np.abs(plain[name]).max()
        close(value / size, plain[name] / size)


def test_exact_sensor_with_a_diffuse_start(backend, rng):
    model = km.Model([[1, 1], [0, 1]], [1, 0], [0.3, 0.1], 0, c=0, d=0)
    z = model.simulate(25, rng=rng)[1]
    check(model, z, None, ["F", "H", "Q", "c", "d"], rng)
    slope = (model.replace(R=1e-8).loglik(z) - model.loglik(z)) / 1e-8
    assert model.loglik_gradient(z)[1]["R"][0, 0] == pytest.approx(slope, rel=1e-4)


def test_nearly_collinear_start(backend, rng):
    check(co2_model().replace(), record("co2")[:150], None, ["Q", "R", "H"], rng, 1e-5)


def test_refusals():
    with pytest.raises(km.ModelError, match="no S"):
        km.Model(1, 1, 1, 1, S=0.5).loglik_gradient([1.0])
    with pytest.raises(km.ModelError, match="wrt takes"):
        km.Model(1, 1, 1, 1).loglik_gradient([1.0], wrt="K")


@pytest.mark.parametrize("P0", [1, "diffuse"])
@pytest.mark.parametrize(("F", "gap"), [(1.05, 400), (1.1, 200), (1.5, 60)])
def test_over_a_long_gap_in_an_unstable_model(F, gap, P0, backend, rng):
    z = np.r_[1, 2, np.full(gap, np.nan), 1, 2, 4, 3, 5]
    for data in (z, z[2:]):
        check(km.Model(F, 1, 1, 1, P0=P0), data, None, list("FHQR"), rng, 1e-5)


@pytest.mark.parametrize(
    ("model", "steps", "name"),
    [
        (km.Model([[2, 1], [0, 0.5]], [1, 0.7], 0, 1), 40, "F"),
        (km.Model([[2, 1], [1, 1]], [1, 0.7], 0, 1), 40, "F"),
        (km.Model(np.eye(2), [1, 0.7], 1, 1, P0=1e16), 3, "H"),
    ],
)
def test_a_gradient_that_has_lost_its_digits_says_so(model, steps, name, backend, rng):
    with pytest.warns(RuntimeWarning, match="lost its digits"):
        model.loglik_gradient(rng.standard_normal(steps), wrt=name)
