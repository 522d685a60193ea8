"""Every form and backend against direct conditioning of the joint Gaussian."""

import numpy as np
import pytest

import kalmix as km
from helpers import FORMS, adjoint, assert_moments, assert_same, close, random_data, random_model
from oracles import Joint

FEATURES = [
    "",
    "diagonal",
    "controls offsets",
    "G",
    "S",
    "S G controls offsets",
    "predict_first controls",
    "varying controls offsets G",
    "varying S predict_first controls",
    "complex",
    "complex varying S G offsets controls",
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("features", FEATURES)
@pytest.mark.parametrize(("n", "m"), [(3, 2), (2, 4)])
def test_against_the_joint_gaussian(n, m, features, form, backend, rng):
    model = random_model(rng, n, m, 7, features)
    z, u = random_data(rng, model, 7)
    joint = Joint(model, z, u)
    filtered = model.filter(z, u, form=form, keep="all")
    smoothed = model.smooth(z, u, form=form, keep="all")
    assert_moments(filtered, *joint.filtered())
    assert_moments(smoothed, *joint.smoothed())
    close(smoothed.lag_cov, joint.lag_cov())
    expected, spread = joint.moments(lambda t: t, joint.measurements)
    for result in (filtered, smoothed):
        assert (result.backend, result.status) == (backend, 0)
        assert form in ("auto", result.form)
        close(result.loglik, joint.loglik())
        for actual, wanted in zip(
            (result.predicted_mean, result.predicted_cov), joint.moments(lambda t: t), strict=True
        ):
            close(actual, wanted)
        close(result.innovation, z - expected)
        close(result.innovation_cov, spread)
        close(result.std**2, result.cov.diagonal(0, 1, 2).real)
        for cov in (result.cov, result.predicted_cov, result.innovation_cov):
            np.testing.assert_array_equal(cov, adjoint(cov))
    for t, present in enumerate(~np.isnan(z)):
        weight = np.linalg.inv(spread[t][present][:, present])
        H, v = (model.H[t] if model.H.ndim > 2 else model.H)[present], (z - expected)[t, present]
        close(filtered.gain[t][:, present], filtered.predicted_cov[t] @ adjoint(H) @ weight)
        assert not filtered.gain[t][:, ~present].any()
        close(filtered.nis[t], (v.conj() @ weight @ v).real if present.any() else np.nan)


@pytest.mark.parametrize("n", [*range(1, 19), 23, 40])
@pytest.mark.parametrize("sparse", [False, True])
def test_every_compiled_size(n, sparse, rng):
    model = random_model(rng, n, 3, features="controls offsets")
    if sparse:
        model = model.replace(
            F=np.eye(n, k=1) * 0.6 + np.diag(rng.uniform(-0.4, 0.4, n)),
            H=np.eye(3, n) + np.eye(3, n, n - 3),
        )
    z, u = random_data(rng, model, 6)
    joint = Joint(model, z, u)
    assert_moments(model.filter(z, u), *joint.filtered())
    smoothed = model.smooth(z, u, keep="all")
    assert smoothed.form == "covariance"
    assert_moments(smoothed, *joint.smoothed())
    close(smoothed.lag_cov, joint.lag_cov())
    close(model.loglik(z, u), joint.loglik())


@pytest.mark.parametrize("features", ["", "controls offsets", "complex"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (4, 2), (9, 3)])
def test_freezing_changes_nothing(n, m, features, rng):
    """A time axis on F keeps P from being frozen. The series spans several blocks of the tape."""
    steps = 9000
    model = random_model(rng, n, m, features=features)
    z, u = random_data(rng, model, steps, rows=0.002, components=0.001)
    thawed = model.replace(F=np.repeat(model.F[None], steps, axis=0))
    assert_same(model.filter(z, u), thawed.filter(z, u), 1e-11)
    assert_same(model.smooth(z, u), thawed.smooth(z, u), 1e-11)
    assert_same(model.smooth(z, u), model.smooth(z, u, form="sqrt"), 1e-10)
    close(model.filter(z, u, keep="nis").nis, thawed.filter(z, u, keep="nis").nis, 1e-10)


def test_slow_convergence_is_not_frozen():
    k = np.arange(1, 300_001)
    close(km.Model(1, 1, 0, 2, P0=2).filter(np.zeros(len(k))).cov.ravel() * (k + 1), 2, 1e-10)
    model = km.Model(np.eye(2), np.eye(2), [1, 1e-30], [1, 1e-20], P0=[1, 1e-20])
    close(
        model.filter(np.zeros((len(k), 2))).cov[-1, 1, 1] / 1e-25,
        1e5 * 1e-5 / np.tanh(1e-5 * len(k)),
        1e-4,
    )


def test_a_cycle_in_the_covariance_is_not_frozen():
    swap = km.Model([[0.5, 0, 0], [0, 0, 1], [0, 1, 0]], [1, 0, 0], [1, 0, 0], 1, P0=[1, 2, 3])
    close(swap.filter(np.zeros(500)).cov[-4:, 1, 1], [2, 3, 2, 3])


@pytest.mark.parametrize("diagonal", ["diagonal", ""])
def test_many_sensors(diagonal, rng):
    model = random_model(rng, 3, 40, features=diagonal)
    z, _ = random_data(rng, model, 5)
    result, joint = model.filter(z, backend="native"), Joint(model, z)
    assert result.form == "information"
    assert_moments(result, *joint.filtered())
    close(result.loglik, joint.loglik())
    known = model.replace(P0=0, Q=[1, 1, 0], F=np.eye(3))
    assert known.filter(z).form == "covariance"
    assert_moments(known.filter(z), *Joint(known, z).filtered())


@pytest.mark.parametrize("singular", ["F", "Q"])
def test_information_form_with_one_singular_matrix(singular, backend, rng):
    model = random_model(rng, 3, 2)
    model = model.replace(**{singular: np.outer([1, 2, 0.5], [1, 2, 0.5]) / 7})
    z, _ = random_data(rng, model, 6)
    assert_moments(model.smooth(z, form="information"), *Joint(model, z).smoothed())


def test_time_axis_may_lack_its_last_entry(backend, rng):
    model = random_model(rng, 3, 2, 6, "varying controls offsets G S")
    z, u = random_data(rng, model, 6)
    short = model.replace(**{name: getattr(model, name)[:-1] for name in "FQBGcS"})
    assert_same(short.smooth(z, u[:-1]), model.smooth(z, u), 1e-14)


def test_complex_data_makes_a_real_model_complex(backend, rng):
    model = random_model(rng, 2, 1)
    z = rng.standard_normal((5, 1)) + 1j * rng.standard_normal((5, 1))
    close(model.loglik(z), Joint(model.replace(F=model.F + 0j), z).loglik())


def test_innovations_form_has_no_noise_left(backend, rng):
    model = km.Model(0.9, 1, 2, 2, G=0.3, S=2, x0=1, P0=0)
    z = rng.standard_normal((8, 1))
    result = model.smooth(z)
    assert not result.cov.any()
    close(result.mean, Joint(model, z).smoothed()[0])


def test_cross_check(rng):
    model = random_model(rng, 3, 2, features="controls", P0=[np.inf, 1, np.inf])
    check = km.cross_check(model, *random_data(rng, model, 30, (2,)))
    assert check.ok
    assert 0 < check.worst < 1e-10
    assert not km.cross_check(model, *random_data(rng, model, 30), tolerance=1e-18)
    assert km.cross_check(km.models.arma([0.5, 0.2], [0.4]), rng.standard_normal(80))
