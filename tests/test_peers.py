"""Against other libraries, on problems that they get right."""

import numpy as np
import pytest

import kalmix as km
from helpers import assert_moments, close, random_data, random_model


@pytest.mark.filterwarnings("ignore:The univariate filtering approach")
@pytest.mark.parametrize("diffuse", [False, True])
def test_statsmodels(diffuse, backend, rng):
    module = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
    model = random_model(
        rng, 4, 3, features="G offsets", **{"P0": "diffuse", "x0": 0} if diffuse else {}
    )
    z, _ = random_data(rng, model, 60)
    peer = module.KalmanSmoother(3, 4, 3, tolerance=0)
    peer.bind(z.copy())
    names = {
        "transition": "F",
        "design": "H",
        "state_cov": "Q",
        "obs_cov": "R",
        "selection": "G",
        "state_intercept": "c",
        "obs_intercept": "d",
    }
    for theirs, ours in names.items():
        peer[theirs] = getattr(model, ours).copy()
    peer.initialize_diffuse() if diffuse else peer.initialize_known(
        model.x0.copy(), model.P0.copy()
    )
    expected, result = peer.smooth(), model.smooth(z, keep="all")
    assert_moments(result, expected.smoothed_state.T, expected.smoothed_state_cov.T, 1e-7)
    close(result.loglik, expected.llf)
    close(result.lag_cov[5:], expected.smoothed_state_autocov.transpose(2, 0, 1)[5:-1])
    close(model.filter(z).mean[5:], expected.filtered_state.T[5:])


def test_filterpy(backend, rng):
    peer = pytest.importorskip("filterpy.kalman").KalmanFilter(4, 2, 2)
    model = random_model(rng, 4, 2, features="controls predict_first")
    z, u = random_data(rng, model, 30, components=0)
    peer.x, peer.P, peer.F, peer.H, peer.Q, peer.R, peer.B = (
        getattr(model, name) for name in ("x0", "P0", *"FHQRB")
    )
    result = model.filter(z, u)
    for t, row in enumerate(z):
        peer.predict(u[t])
        peer.update(None if np.isnan(row[0]) else row)
        close(result.mean[t], peer.x)
        close(result.cov[t], peer.P)


def test_arma_and_ljung_box_against_statsmodels(rng):
    arima = pytest.importorskip("statsmodels.tsa.arima.model")
    z = km.models.arma([0.6, -0.3], [0.5], 2).simulate(500, rng=rng)[1]
    peer = arima.ARIMA(z, order=(2, 0, 1), trend="n").fit(cov_type="approx")
    fit = km.models.arma([0, 0], [0]).fit(z)
    assert peer.llf - 1e-6 <= fit.loglik < peer.llf + 1e-3
    close(np.hstack(list(fit.params.values())), peer.params, 1e-3)
    close(np.hstack(list(fit.stderr.values())), peer.bse, 1e-3)
    tests = fit.model.filter(z).diagnostics(12)
    close(
        tests.ljung_box.statistic[0],
        peer.test_serial_correlation("ljungbox", lags=12)[0, 0, -1],
        1e-2,
    )
