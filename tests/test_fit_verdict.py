"""A fit says that it has converged if it is at a maximum, and only then."""

import numpy as np
import pytest
from scipy.signal import lfilter

import kalmix as km
from helpers import record

M = km.models
STEPS = np.arange(60.0)
NILE = -633.464564


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


WALK = noise(60).cumsum()
TWINS = np.c_[WALK, WALK]
UNBOUNDED = {
    "constant": lambda unit: M.random_walk().fit(np.full(60, 7.0 * unit)),
    "zeros": lambda unit: M.random_walk(unit, unit).fit(np.zeros(60)),
    "line": lambda unit: M.local_linear_trend().fit(unit * (3 + 0.1 * STEPS)),
    "season": lambda unit: (M.random_walk() + M.seasonal(4)).fit(unit * np.tile([1, 5, 2, 3], 15)),
    "sine": lambda unit: M.harmonic(12, noise=1).fit(unit * np.sin(np.pi * STEPS / 6)),
    "twins": lambda unit: km.Model(1, [[1], [1]], 1, 1).fit(unit * TWINS),
    "twins, diagonal": lambda unit: km.Model(1, [[1], [1]], 1, 1).fit(
        unit * TWINS, free={"Q": "full", "R": "diagonal"}
    ),
    "twins, EM": lambda unit: km.Model(1, [[1], [1]], 1, 1).fit(unit * TWINS, method="em"),
    "constant, EM": lambda unit: km.Model(1, 1, 1, 1).fit(np.full(60, 0.7 * unit), method="em"),
    "logs": lambda unit: km.fit(lambda p: km.Model(1, 1, *np.exp(p)), [0, 0], np.full(60, unit)),
    "squares": lambda unit: km.fit(lambda p: km.Model(1, 1, *p**2), [1, 1], np.full(60, unit)),
    "squares at 0": lambda unit: km.fit(lambda p: km.Model(1, 1, *p**2), [0, 0], np.full(60, unit)),
}


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
@pytest.mark.parametrize("case", UNBOUNDED)
def test_data_without_noise_have_no_optimum(case, unit):
    with pytest.warns(km.ConvergenceWarning):
        assert not UNBOUNDED[case](unit).converged


def test_the_message_names_exact_data():
    with pytest.warns(km.ConvergenceWarning, match="predicts some of the data exactly"):
        fit = UNBOUNDED["constant"](1)
    assert np.isnan(fit.stderr["noise"])


def test_sensors_that_are_exact_by_design_leave_a_maximum():
    fit = km.Model(1, [[1], [1]], 5, 0).fit(TWINS, free="Q")
    assert fit.converged
    assert fit.model.Q[0, 0] == pytest.approx(np.mean(np.diff(WALK) ** 2), rel=1e-4)


def test_little_noise_on_a_large_level_is_still_noise():
    fit = M.constant().fit(1e9 + noise(60))
    assert fit.converged
    assert fit.params["noise"] == pytest.approx(noise(60).var(ddof=1), rel=1e-3)


SIGNAL = lfilter([1], [1, -0.8], noise(200, seed=1))
PANEL = np.outer(SIGNAL, [1, -0.7, 0.5]) + noise(200, 3, seed=2)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("zero", ["H", "G", "HG"])
def test_zero_matrices_leave_their_saddle(zero, unit):
    z, free = unit * PANEL[:, 0], (*zero, "R")
    good = km.Model(
        0.8, unit if "H" in zero else 1, 1, unit**2, G=1 if "H" in zero else unit, P0="stationary"
    )
    fit = good.replace(R=1, **dict.fromkeys(zero, 0)).fit(z, free=free)
    assert fit.converged
    assert fit.loglik == pytest.approx(good.fit(z, free=free).loglik, abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_in_the_product_of_two_parameters(sign):
    u = noise(200, seed=3)
    z = sign * lfilter([0, 1], [1, -0.8], u) + noise(200, seed=4)
    good = km.Model(0.8, sign, 0, 1, B=1, P0=0)
    fit = good.replace(H=0, B=0).fit(z, u, free=("H", "B"))
    assert fit.converged
    assert fit.loglik >= good.loglik(z, u)


def test_em_leaves_a_saddle():
    model, free = km.Model(0.8, np.zeros((3, 1)), 1, 1, P0=3), {"H": "full", "R": "diagonal"}
    fit = model.fit(PANEL, free=free, method="em")
    assert fit.converged
    assert fit.loglik == pytest.approx(model.fit(PANEL, free=free).loglik, abs=1e-3)
    assert fit.loglik > model.replace(H=[[1], [-0.7], [0.5]]).loglik(PANEL)
    assert (np.diff(fit.history) > -1e-9).all()


@pytest.mark.parametrize("Q", [0, 1e-9])
def test_em_does_not_rest_on_a_variance_far_too_small(Q):
    fit = km.Model(1, 1, Q, 1e4).fit(record("nile"), method="em")
    assert fit.converged
    assert fit.loglik == pytest.approx(NILE, abs=1e-4)


def test_twin_components_part_ways():
    def build(p):
        return km.Model(np.diag(np.tanh(p[:2])), [1, 1], np.exp(p[2:]), 0, P0="stationary")

    z = SIGNAL + lfilter([1], [1, 0.7], noise(200, seed=5))
    fit = km.fit(build, np.zeros(4), z)
    assert fit.converged
    assert fit.loglik == pytest.approx(km.fit(build, [1, -1, 0, 0], z).loglik, abs=1e-4)


@pytest.mark.parametrize("start", [[-40, 10], [7, -60], [0, 0]])
def test_logs_of_variances_cross_their_plateau(start):
    fit = km.fit(lambda p: km.Model(1, 1, *np.exp(p)), start, record("nile"))
    assert fit.converged
    assert fit.loglik == pytest.approx(NILE, abs=1e-5)


def test_a_narrow_valley_is_followed_to_its_end():
    X = np.c_[np.ones(60), 1e5 + STEPS]
    z = 0.05 * STEPS + noise(60)
    fit = km.fit(lambda p: km.Model(0, 0, 0, 1, P0=0, d=(X @ p)[:, None]), [0, 0], z)
    assert fit.converged
    assert fit.params[1] == pytest.approx(np.polyfit(STEPS, z, 1)[0], rel=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_an_offset_in_other_units(unit):
    z = unit * (5 + noise(60))
    fit = km.Model(0, 0, 0, 1, P0=0, d=0).fit(z, free=("d", "R"))
    assert fit.converged
    assert [fit.model.d[0] / z.mean(), fit.model.R[0, 0] / z.var()] == pytest.approx([1, 1], 1e-3)


@pytest.mark.parametrize(
    ("build", "start"),
    [
        (lambda p: km.Model(1, 1, np.exp(p[0] + p[2]), np.exp(p[1])), [3, 9, 3]),
        (lambda p: km.Model(1, 1, (p[0] * p[2]) ** 2, np.exp(p[1])), [3, 9, 3]),
        (lambda p: km.Model(1, 1, *np.exp(p[:2])), [7, 9, 0]),
    ],
)
def test_a_flat_direction_is_no_failure(build, start):
    fit = km.fit(build, start, record("nile"))
    assert fit.converged
    assert fit.loglik == pytest.approx(NILE, abs=1e-5)
    assert np.isnan(fit.stderr[2])
    assert fit.stderr[1] == pytest.approx(3145 / 15099, rel=0.01)


def test_the_log_of_a_variance_at_zero_is_no_failure():
    z = np.tile([1.0, -1.0], 30) + 0.1 * noise(60)
    fit = km.fit(lambda p: km.Model(1, 1, *np.exp(p)), [0, 0], z)
    assert fit.converged
    assert fit.loglik == pytest.approx(M.constant(z.var(ddof=1)).loglik(z), abs=1e-5)


@pytest.mark.parametrize("unit", [1e-100, 1e-50, 1e100])
def test_data_in_extreme_units(unit, rng):
    z = rng.standard_normal(200).cumsum() + rng.standard_normal(200)
    plain, scaled = (km.models.local_linear_trend().fit(each) for each in (z, unit * z))
    assert scaled.converged
    assert scaled.loglik + 198 * np.log(unit) == pytest.approx(plain.loglik, abs=1e-4)


@pytest.mark.filterwarnings("ignore::kalmix.ConvergenceWarning")
def test_jitter_on_timestamps_is_not_taken_for_rounding(rng):
    jitter = 1e-4 * (rng.standard_normal(200).cumsum() + rng.standard_normal(200))
    fit = km.models.local_linear_trend().fit(1.7e9 + np.arange(200) + jitter)
    assert "exactly" not in fit.message
    want = km.models.local_linear_trend().fit(jitter).params["noise"]
    assert fit.params["noise"] == pytest.approx(want, rel=0.1)
