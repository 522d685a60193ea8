"""Sensors without noise, at sizes on both sides of each change of kernel."""

import numpy as np
import pytest

import kalmix as km
from helpers import close

SIZES = [3, 4, 5, 8, 9, 16, 17, 18, 35]


@pytest.mark.parametrize("n", SIZES)
def test_as_many_exact_sensors_as_states(n):
    got = km.Model(0.5 * np.eye(n), np.eye(n), 1, 0, P0=1).loglik(np.ones((5, n)))
    close(got, -n / 2 * (5 * np.log(2 * np.pi) + 1 + 4 * 0.25))


@pytest.mark.parametrize("n", SIZES)
def test_long_autoregressions_are_smoothed_alike_in_every_block(n, rng):
    model, z = km.models.ar([0.5] + [0] * (n - 2) + [0.2]), rng.standard_normal(400)
    z[rng.random(400) < 0.05] = np.nan
    fast, careful = model.smooth(z), model.smooth(z, form="sqrt")
    close(fast.mean, careful.mean)
    close(fast.cov, careful.cov)


@pytest.mark.parametrize("n", SIZES)
def test_a_series_does_not_depend_on_its_neighbour(n, rng):
    model, z = km.models.ar([0.5] + [0] * (n - 2) + [0.2]), rng.standard_normal((2, 40, 1))
    z[0, 5] = np.nan
    assert model.loglik(z)[1] == model.loglik(z[1])
