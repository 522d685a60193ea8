"""A bank's tracks side by side in a register, with one in their midst that does not fit there."""

import numpy as np
import pytest

import kalmix as km
from helpers import assert_moments, close, random_cov, random_model


def banks(model, mean, cov=None, **own):
    pair = km.FilterBank(model, backend="native"), km.FilterBank(model, backend="reference")
    for bank in pair:
        bank.add(mean, cov, **own)
    return pair


def frame(pair, ids, z, tolerance=1e-9, gate=None):
    native, reference = pair
    for bank in pair:
        bank.predict()
    detections = np.nan_to_num(z)
    close(native.distances(detections), reference.distances(detections), tolerance)
    assert native.update(ids, z, gate=gate).tolist() == reference.update(ids, z, gate=gate).tolist()
    assert_moments(native, reference.mean, reference.cov, tolerance)


@pytest.mark.parametrize(
    ("n", "m"), [(1, 1), (4, 2), (5, 3), (6, 5), (7, 4), (8, 6), (9, 7), (10, 8), (11, 2)]
)
@pytest.mark.parametrize("own", ["", "Q", "R"])
@pytest.mark.parametrize("tracks", [1, 11])
def test_each_size(n, m, own, tracks, rng):
    model = random_model(rng, n, m, features="offsets")
    noise = {name: random_cov(rng, len(getattr(model, name)), (tracks,)) for name in own}
    pair = banks(model, rng.standard_normal((tracks, n)), random_cov(rng, n, (tracks,)), **noise)
    for gaps in (0, 0.3, 0):
        ids = rng.permutation(tracks)[: max(tracks - 2, 1)]
        z = 2 * rng.standard_normal((len(ids), m))
        z[rng.random(z.shape) < gaps] = np.nan
        frame(pair, ids, z, gate=1.5 * m)


@pytest.mark.parametrize(
    ("cov", "R"),
    [
        (1e14 * np.eye(6), np.eye(3)),
        (np.zeros((6, 6)), np.eye(3)),
        (1e6 * np.ones((6, 6)), np.eye(3)),
        (np.eye(6), np.diag([1.0, 0, 1])),
        (np.eye(6), np.ones((3, 3))),
    ],
)
@pytest.mark.parametrize("place", [0, 5, 8])
def test_an_unusual_track_among_others(cov, R, place, rng):
    covs, noises = np.tile(np.eye(6), (9, 1, 1)), np.tile(np.eye(3), (9, 1, 1))
    covs[place], noises[place] = cov, R
    model = km.models.constant_velocity(3, q=1e-4)
    pair = banks(model, rng.standard_normal((9, 6)), covs, R=noises)
    others = np.arange(9) != place
    for _ in range(3):
        z = rng.standard_normal((9, 3))
        for bank in pair:
            bank.predict(), bank.update(bank.ids, z)
        native, reference = pair
        close(native.mean, reference.mean, 1e-6), close(native.cov, reference.cov, 1e-6)
        close(native.cov[others], reference.cov[others])
        close(native.distances(z)[others], reference.distances(z)[others])


def test_an_overflow_names_its_track_and_no_other():
    bank = km.FilterBank(km.Model(1e10 * np.eye(3), [1, 0, 0], 1, 1), backend="native")
    means = np.ones((10, 3))
    means[6] = 1e300
    bank.add(means, 1)
    with pytest.raises(km.NumericalError, match="track 6"):
        bank.predict()
    close(bank.mean, means)
