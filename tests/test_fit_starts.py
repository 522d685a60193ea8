"""From default starts, a fit is at least as good as statsmodels' on its own data sets."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import kalmix as km
from helpers import close
from kalmix._engine import runner
from kalmix._structural.likelihood import StructuralParameters

sm = pytest.importorskip("statsmodels.api")
M = km.models
MACRO = sm.datasets.macrodata.load_pandas().data
SERIES = {
    "nile": sm.datasets.nile.load_pandas().data.volume.to_numpy(),
    "sunspots": sm.datasets.sunspots.load_pandas().data.SUNACTIVITY.to_numpy(),
    "elnino": sm.datasets.elnino.load_pandas().data.iloc[:15, 1:].to_numpy().ravel(),
    "co2": sm.datasets.co2.load_pandas().data.co2.resample("MS").mean().to_numpy()[:300],
    **{name: MACRO[name].to_numpy() for name in ("tbilrate", "unemp", "infl")},
    **{
        name: 100 * np.log(MACRO[name].to_numpy())
        for name in ("realgdp", "realcons", "realinv", "realdpi", "cpi", "m1", "pop")
    },
}
LOADINGS = {"F": "full", "H": "full", "R": "diagonal"}


def optimum(peer):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return peer.fit(disp=False, maxiter=200, return_params=True)


def reaches(fit, loglik):
    assert fit.converged
    assert fit.loglik > loglik - 1e-4


@pytest.mark.parametrize(
    ("name", "d", "p", "q"),
    [
        ("nile", 0, 1, 1),
        ("sunspots", 0, 3, 2),
        ("tbilrate", 0, 3, 3),
        ("realinv", 1, 1, 3),
        ("cpi", 1, 3, 3),
        ("co2", 1, 2, 2),
        ("co2", 1, 1, 3),
    ],
)
def test_arma(name, d, p, q):
    z = np.diff(SERIES[name], d)
    z = z - np.nanmean(z)
    peer = optimum(sm.tsa.SARIMAX(z, order=(p, 0, q)))
    reaches(M.arma([0] * p, [0] * q).fit(z), M.arma(peer[:p], peer[p:-1], peer[-1]).loglik(z))


@pytest.mark.parametrize(
    ("name", "variances", "period", "p"),
    [
        ("realgdp", ["level"], None, 2),
        ("realcons", ["noise", "level", "slope"], None, 2),
        ("m1", ["noise", "level", "slope"], None, 2),
        ("sunspots", ["slope"], None, 2),
        ("tbilrate", ["slope"], None, 2),
        ("elnino", ["noise", "level", "slope"], 12, 1),
    ],
)
def test_trend_and_cycle(name, variances, period, p):
    z = SERIES[name]
    model = M.local_linear_trend(*(float(v in variances) for v in ("level", "slope", "noise")))
    model = (model + M.seasonal(period) if period else model) + M.ar([0] * p)
    peer = optimum(
        sm.tsa.UnobservedComponents(
            z,
            level=True,
            trend=True,
            irregular="noise" in variances,
            stochastic_level="level" in variances,
            stochastic_trend="slope" in variances,
            seasonal=period,
            autoregressive=p,
            use_exact_diffuse=True,
        )
    )
    names = [*variances, *["seasonal"] * bool(period), "variance"]
    theirs = model.with_parameters(**dict(zip(names, peer[:-p], strict=True)), ar=peer[-p:])
    reaches(model.fit(z), theirs.loglik(z))


def test_a_season_is_not_lost_to_the_slope():
    model, z = M.local_linear_trend() + M.seasonal(11), SERIES["sunspots"]
    without_slope = model.with_parameters(slope=0).fit(z)
    reaches(model.fit(z), without_slope.loglik)


def growth(names):
    z = np.diff([SERIES[name] for name in names.split()]).T
    return (z - z.mean(axis=0)) / z.std(axis=0)


@pytest.mark.parametrize(
    ("names", "k", "unit"),
    [
        ("realgdp realcons realinv realdpi", 1, np.array([1e-4, 1, 1e5, 10])),
        ("realcons realdpi m1 infl pop", 1, 1),
        ("realcons realdpi m1 infl pop", 2, 1),
    ],
)
def test_factors(names, k, unit):
    z = growth(names)
    peer = sm.tsa.DynamicFactor(z, k_factors=k, factor_order=1)
    peer.update(optimum(peer))
    H, R = (peer["design"].T * unit).T, peer["obs_cov"].diagonal() * unit**2
    theirs = km.Model(peer["transition"], H, 1, R, P0="stationary")
    fit = theirs.replace(F=0.5 * np.eye(k), H=0 * H, R=1).fit(z * unit, free=LOADINGS)
    reaches(fit, theirs.loglik(z * unit))


def test_a_fixed_loading_stays_and_sets_the_factors_unit():
    z = growth("pop realcons realdpi m1 infl")
    model = km.Model(0.5, np.ones((5, 1)), 1, 1, P0="stationary")
    fit = model.fit(z, free=LOADINGS | {"H": np.arange(5)[:, None] > 0, "Q": "full"})
    assert fit.model.H[0, 0] == 1
    reaches(fit, model.fit(z, free=LOADINGS).loglik)


@pytest.mark.parametrize("seed", [0, 1, 50])
@pytest.mark.parametrize("d", [0, 1])
def test_an_arma_among_many_gaps(seed, d):
    rng = np.random.default_rng(seed)
    z = lfilter([1, 0.5, 0, 0, 0.4], [1, -0.6], rng.standard_normal(200))
    z = z.cumsum() if d else z
    z[rng.random(200) < 0.15] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = sm.tsa.SARIMAX(z, order=(2, d, 2), use_exact_diffuse=True).fit(disp=False)
    assert M.arima((2, d, 2), mean=False).fit(z).loglik > peer.llf - 1e-3


def test_the_users_start_decides_between_equal_maxima():
    z = growth("realgdp realcons realinv realdpi")
    for sign in (1, -1):
        fit = km.Model(0.5, np.full((4, 1), sign), 1, 1, P0="stationary").fit(z, free=LOADINGS)
        assert (np.sign(fit.model.H) == sign).all()


def test_a_root_that_nearly_cancels_is_found():
    for seed in range(6):
        z = lfilter([1, 0.88], [1, 0.97], np.random.default_rng(seed).standard_normal(200))
        reaches(M.arma([0], [0]).fit(z), M.arma([-0.97], [0.88]).fit(z).loglik)


@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_history_and_max_iter_with_several_starts(max_iter):
    model, z = M.arma([0.1, 0], [0.2]), SERIES["sunspots"] - 50
    with pytest.warns(km.ConvergenceWarning, match=f"max_iter={max_iter}"):
        fit = model.fit(z, max_iter=max_iter)
    assert len(fit.history) == max_iter + 1
    close(fit.history[[0, -1]], [model.loglik(z), fit.model.loglik(z)])
    assert (np.diff(fit.history) > 0).all()


@pytest.mark.parametrize(
    ("model", "z", "most"),
    [
        (M.random_walk(), SERIES["nile"], 18),
        (M.local_linear_trend(), M.local_linear_trend(0.5, 0.01, 2).simulate(2000, rng=1)[1], 24),
        (M.arma([0, 0], [0]), SERIES["sunspots"] - 50, 48),
    ],
)
def test_easy_fits_take_few_passes_over_the_data(model, z, most, monkeypatch):
    passes, run = [], runner.run
    cores, compiled = [], StructuralParameters.compiled
    monkeypatch.setattr(
        StructuralParameters, "compiled", lambda *a: cores.append(compiled(*a)) or cores[-1]
    )
    monkeypatch.setattr(runner, "run", lambda *a, **k: passes.append(1) or run(*a, **k))
    assert model.fit(z).converged
    assert 0 < len(passes) + sum(core.passes() for core in cores if core) <= most
