"""Models whose axes are independent, which run side by side, against the path for any model."""

import numpy as np
import pytest
from numpy import inf, nan

import kalmix as km
from helpers import assert_moments, assert_same, close, random_data, random_model

STEPS = 70
# The numbers of states and of measurements of each axis.
SHAPES = [
    [(1, 1), (1, 1)],
    [(2, 1)] * 3,
    [(3, 1), (3, 2)],
    [(2, 1), (2, 1), (2, 1), (1, 1)],
    [(4, 2), (1, 0), (0, 1), (3, 3), (2, 1)],
    [(2, 1)] * 9,
    [(5, 1), (2, 1)],
]


def with_axes(rng, shape, features="", steps=STEPS, **changes):
    """A random model less all that would tie two axes together, its states in any order."""
    states, sensors = (
        rng.permutation(np.repeat(np.arange(len(shape)), counts)) for counts in np.transpose(shape)
    )
    n, m, noises = len(states), len(sensors), states
    model = random_model(rng, n, m, steps, features.replace("G", "") + " diagonal")
    if "G" in features:
        model, noises = model.replace(G=rng.standard_normal(model.F.shape)), rng.permutation(states)
    owners = {"F": (states, states), "H": (sensors, states), "P0": (states, states)}
    owners |= {"Q": (noises, noises)} | ({} if model.G is None else {"G": (states, noises)})
    parts = {name: getattr(model, name) * np.equal.outer(*pair) for name, pair in owners.items()}
    parts["F"] /= np.maximum(np.abs(np.linalg.eigvals(parts["F"])).max(-1), 1)[..., None, None]
    return model.replace(**parts | changes)


def assert_as_whole(model, z, *arguments, tolerance=1e-9, **options):
    """An output that the axes do not fill takes the general path."""
    for job in (model.filter, model.smooth):
        found = job(z, *arguments, keep=("mean", "cov", "std"), **options)
        whole = job(z, *arguments, keep=("mean", "cov", "std", "nis"), **options)
        assert_same(found, whole, tolerance)
        close(found.std, whole.std, tolerance)
        assert found.form == whole.form


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "features",
    [
        "",
        "controls offsets",
        "G predict_first",
        "varying",
        "varying G controls predict_first offsets",
    ],
)
def test_each_shape_and_feature(shape, features, rng):
    model = with_axes(rng, shape, features)
    z, u = random_data(rng, model, STEPS)
    assert_as_whole(model, z, u)
    assert_same(model.smooth(z, u), model.smooth(z, u, backend="reference"))
    close(model.loglik(z, u), model.loglik(z, u, backend="reference"))


@pytest.mark.parametrize("shape", SHAPES[1:5])
@pytest.mark.parametrize("P0", ["diffuse", 1e12, 0])
def test_each_start(shape, P0, rng):
    model = with_axes(rng, shape, P0=P0)
    assert_as_whole(model, random_data(rng, model, 200)[0], tolerance=1e-7)


@pytest.mark.parametrize("name", ["F", "H", "Q", "R"])
@pytest.mark.parametrize("step", [0, 1, 40, STEPS - 2])
def test_one_entry_at_one_step_ties_the_axes(name, step, rng):
    eye = np.tile(np.eye(2), (STEPS, 1, 1))
    matrices = {"F": 0.9 * eye, "H": eye.copy(), "Q": eye.copy(), "R": eye.copy()}
    matrices[name][step, 0, 1] = matrices[name][step, 1, 0] = 0.5
    assert_as_whole(km.Model(**matrices, P0=1), rng.standard_normal((STEPS, 2)))


@pytest.mark.parametrize("correlation", [1e-10, 0.5])
def test_the_start_ties_the_axes(correlation, rng):
    model = km.Model(np.eye(2), np.eye(2), 0, 1, P0=[[1, correlation], [correlation, 1]])
    z = random_data(rng, model, STEPS)[0]
    assert_as_whole(model, z)
    assert (model.filter(z).cov[:, 0, 1] > 0).all()


@pytest.mark.parametrize("damping", [0, 0.3])
@pytest.mark.parametrize(("dims", "order"), [(2, 2), (3, 3), (5, 2), (2, 4)])
@pytest.mark.parametrize("controls", [0, 2])
def test_uneven_times(damping, dims, order, controls, rng):
    n, eye = dims * order, np.eye(dims)
    A = np.kron(np.eye(order, k=1), eye) - np.diag(damping * rng.uniform(0.5, 2, n))
    Q = np.diag(np.r_[np.zeros(n - dims), rng.uniform(0.1, 1, dims)])
    B = rng.standard_normal((n, controls)) if controls else None
    model = km.ContinuousModel(A, np.eye(dims, n), Q, rng.uniform(1, 2, dims), B=B, P0=10)
    # With damping, the longest steps lie beyond every series and are doubled.
    intervals = rng.choice([0, 0.01, 1, 200 if damping else 2], STEPS) * rng.random(STEPS)
    z, u = random_data(rng, model.discretize(1), STEPS)
    assert_as_whole(model, z, u, times=intervals.cumsum())


@pytest.mark.parametrize("workers", [1, 2])
def test_a_series_of_many_blocks(workers, rng):
    model = with_axes(rng, [(3, 1)] * 5, "controls")
    z, u = random_data(rng, model, 3000)
    assert_as_whole(model, z, u, workers=workers)


def test_a_batch_whose_series_have_other_axes(rng):
    models = [with_axes(rng, shape) for shape in [[(2, 1)] * 3, [(3, 2), (3, 1)], [(6, 3)]] * 3]
    z = random_data(rng, models[0], STEPS, (len(models),))[0]
    names = ("F", "H", "Q", "R")
    stacked = {name: np.stack([getattr(each, name) for each in models])[:, None] for name in names}
    for job in ("filter", "smooth"):
        batch = getattr(km.Model(**stacked, P0=1), job)(z)
        for k, model in enumerate(models):
            alone = getattr(model.replace(x0=0, P0=1), job)(z[k], backend="reference")
            assert_moments(alone, batch.mean[k], batch.cov[k])
            close(batch.loglik[k], alone.loglik)


def test_pieces_and_forecasts(rng):
    model = with_axes(rng, SHAPES[3])
    z = random_data(rng, model, 2 * STEPS)[0]
    whole = model.filter(np.r_[z, np.full((3, 4), nan)], backend="reference")
    second = model.filter(z[STEPS:], after=model.filter(z[:STEPS]))
    assert_moments(second, whole.mean[STEPS:-3], whole.cov[STEPS:-3])
    close(second.forecast(3).mean, whole.mean[-3:])


@pytest.mark.parametrize("noise", [0, 1e-14])
def test_a_sensor_that_turns_exact_or_nearly(noise, rng):
    R = np.tile(np.eye(3), (STEPS, 1, 1))
    R[50, 1, 1] = noise
    model = with_axes(rng, SHAPES[1], R=R)
    assert_as_whole(model, random_data(rng, model, STEPS, rows=0, components=0)[0])


@pytest.mark.parametrize("scale", [1e-140, 1e140])
def test_extreme_units_in_one_axis(scale, rng):
    variances = np.array([1, scale, scale]) ** 2
    model = km.Model(0.9 * np.eye(3), np.eye(3), variances, variances, P0=variances)
    z = random_data(rng, model, STEPS)[0]
    plain = km.Model(model.F, model.H, 1, 1, P0=1).loglik(z)
    close(model.loglik(z * variances**0.5), plain - np.log(scale) * np.isfinite(z[:, 1:]).sum())


def test_failures_name_their_step(rng):
    model, z = with_axes(rng, SHAPES[1]), rng.standard_normal((STEPS, 3))
    z[45, 2] = inf
    with pytest.raises(ValueError, match="45"):
        model.filter(z)
    z[5:] = nan
    with pytest.raises(km.NumericalError, match="step 20"):
        km.Model(np.diag([1, 1e10, 1]), np.eye(3), 1, 1, P0=1).filter(z)
