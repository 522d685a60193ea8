"""A batch gives what its series give one by one, whichever kernel runs it."""

from types import SimpleNamespace

import numpy as np
import pytest

import kalmix as km
from helpers import assert_same, close, random_cov, random_data, random_model


def one_by_one(models, job, z, u, **options):
    results = [
        getattr(model, job)(z[i], None if u is None else u[i], **options)
        for i, model in enumerate(models)
    ]
    return SimpleNamespace(
        **{
            name: np.array([getattr(r, name) for r in results])
            for name in ("mean", "cov", "std", "loglik")
        }
    )


@pytest.mark.parametrize("job", ["filter", "smooth"])
@pytest.mark.parametrize("gaps", ["shared", "rows", "components"])
@pytest.mark.parametrize("start", ["known", "diffuse", "wide"])
@pytest.mark.parametrize(
    ("n", "m", "features"),
    [
        (1, 1, ""),
        (2, 3, "diagonal"),
        (3, 3, "controls offsets predict_first"),
        (4, 2, ""),
        (6, 2, "controls"),
        (3, 2, "varying"),
        (2, 1, "S"),
        (2, 2, "complex"),
    ],
)
def test_batch(n, m, features, start, gaps, job, rng):
    model = random_model(
        rng,
        n,
        m,
        45,
        features,
        **{"known": {}, "diffuse": {"P0": "diffuse"}, "wide": {"P0": 1e10}}[start],
    )
    z, u = random_data(
        rng, model, 45, (11,), 0.15 * (gaps == "rows"), 0.15 * (gaps == "components")
    )
    z[:, 7], z[:, 20, 0] = np.nan, np.nan if gaps != "rows" else z[:, 20, 0]
    alone = one_by_one([model] * 11, job, z, u)
    together = getattr(model, job)(z, u)
    assert_same(together, alone)
    close(getattr(model, job)(z, u, keep="std").std, alone.std)
    close(model.loglik(z, u), alone.loglik)
    assert together.cov.flags.writeable == (gaps != "shared")


@pytest.mark.parametrize("job", ["filter", "smooth"])
@pytest.mark.parametrize("own", ["F", "H", "Q", "R", "c", "d", "B", "x0", "P0"])
def test_models_by_series(own, job, backend, rng):
    model = random_model(rng, 3, 2, features="controls offsets")
    values = np.array(
        [getattr(random_model(rng, 3, 2, features="controls offsets"), own) for _ in range(6)]
    )
    z, u = random_data(rng, model, 9, (6,), 0, 0)
    z[:, 3] = np.nan
    batch = model.replace(**{own: values if own in ("x0", "P0") else values[:, None]})
    assert_same(
        getattr(batch, job)(z, u),
        one_by_one([model.replace(**{own: v}) for v in values], job, z, u),
    )


def test_axes_broadcast(backend, rng):
    model = random_model(rng, 3, 2, R=random_cov(rng, 2, (2, 1, 1)), Q=random_cov(rng, 3, (4, 5)))
    z, _ = random_data(rng, model, 5, (4,))
    result = model.smooth(z)
    assert (result.mean.shape, result.loglik.shape, result.status.shape) == (
        (2, 4, 5, 3),
        (2, 4),
        (2, 4),
    )
    close(result.mean[1, 2], model.replace(R=model.R[1, 0, 0], Q=model.Q[2]).smooth(z[2]).mean)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_workers_change_no_bit(job, gaps, rng):
    model = random_model(rng, 4, 2)
    z, _ = random_data(rng, model, 200, (403,), gaps, 0)
    one, many = (getattr(model, job)(z, workers=workers) for workers in (1, 5))
    for name in ("mean", "cov", "loglik"):
        np.testing.assert_array_equal(getattr(one, name), getattr(many, name))


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_a_failed_series_leaves_the_others(job, backend):
    model, z = km.Model(1, 1, 0, 0, P0=1), np.ones((6, 4, 1))
    z[4, 2] = 2
    with pytest.raises(km.NumericalError, match="series 4, step 2, component 0"):
        getattr(model, job)(z)
    result = getattr(model, job)(z, errors="nan")
    assert result.status.tolist() == [0, 0, 0, 0, 1, 0]
    for array in (
        result.mean,
        result.cov,
        result.loglik,
        model.loglik(z, errors="nan"),
        result.forecast(2).mean,
    ):
        assert np.isnan(array).reshape(6, -1).all(axis=1).tolist() == [False] * 4 + [True, False]
    close(result.mean[5], 1)


@pytest.mark.parametrize("shared", [False, True])
def test_infinite_data_in_a_lane(shared, rng):
    model = random_model(rng, 2, 2)
    z, _ = random_data(rng, model, 30, (9,), 0.1 * (not shared), 0)
    z[6, 11] = 0, -np.inf
    with pytest.raises(km.ModelError, match="infinite at series 6, step 11, component 1"):
        model.filter(z)


@pytest.mark.parametrize("shape", [(0,), (0, 2), (3, 0, 2), (0, 5, 2)])
def test_empty(shape, backend, rng):
    model = random_model(rng, 3, 2)
    for result in (model.filter(np.empty(shape)), model.smooth(np.empty(shape), keep="all")):
        assert result.cov.shape == (*(shape[:-1] or (0,)), 3, 3)
        assert not np.any(result.loglik)
        assert result.forecast(2).mean.shape == (*shape[:-2], 2, 3)
