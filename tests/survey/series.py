"""Families from time series analysis. Each draws a case from a random generator."""

import numpy as np
from numpy import eye, inf
from scipy.linalg import block_diag

from kalmix import models

from .drawing import correlated, decades, diffuse, drawn, matrices, pick, prior, seen_between
from .oracle import stationary


def structural(rng):
    """Trend, season and short memory, often with no measurement noise."""

    def variance():
        return decades(rng, -8, 1) * (rng.random() < 0.8)

    level, noise = decades(rng, -5, 1), decades(rng, -3, 1) * (rng.random() < 0.6)
    trend = models.local_linear_trend(level, variance(), noise)
    model = pick(rng, trend, models.random_walk(level, noise))
    period = int(rng.choice([4, 7, 12, 24]))
    if rng.random() < 0.7:
        model += models.seasonal(period, variance())
    else:
        model += models.harmonic(rng.choice([24, 52.1775]), int(rng.integers(1, 4)), variance())
    if rng.random() < 0.4:
        ar, ma = rng.uniform(-0.45, 0.45, 2), rng.uniform(-1, 1, 1)
        model += models.arma(ar, ma, decades(rng, -2, 1))
    case = drawn(rng, 100, **matrices(model))
    if rng.random() < 0.3:  # One season is never measured.
        case["z"][rng.integers(period) :: period] = np.nan
    return case


def arima(rng):
    """Seasonal ARIMA with its differences in the state, and R = 0."""
    period = rng.choice([4, 12])

    def seasonal(coefficient):
        return np.r_[1, np.zeros(period - 1), coefficient]

    ma = np.convolve([1, rng.uniform(-0.95, 0.95)], seasonal(rng.uniform(-0.95, 0.5)))
    inner = matrices(models.arma([rng.uniform(-0.9, 0.9)], ma[1:], decades(rng, -4, 4)))
    differences = np.convolve(pick(rng, [1], [1, -1]), seasonal(-1))
    d = len(differences) - 1
    F, H = block_diag(eye(d, k=-1), inner["F"]), np.r_[-differences[1:], inner["H"][0]]
    F[0] = H
    P0 = block_diag(np.diag([rng.choice([inf, inf, 1e6])] * d), inner["P0"])
    return drawn(rng, 80, F=F, H=H, Q=block_diag(np.zeros((d, d)), inner["Q"]), R=0, P0=P0)


def regression(rng):
    """Columns as they come: dates, late dummies, ramps and pulses, large units."""
    t = np.arange(120)
    columns = [
        1.7e9 + t * rng.choice([60, 3600]),
        2000 + t / 12,
        t > rng.integers(5, 110),
        1 / (1 + np.exp(-(t - 80) / rng.uniform(2, 10))),
        np.exp(-(((t - 70) / rng.uniform(7, 20)) ** 2) / 2),
        rng.normal(size=120) * decades(rng, -6, 9),
    ]
    picked = rng.permutation([rng.integers(2), 2, 3, 4, 5])[: rng.integers(1, 5)]
    X = np.column_stack([np.ones(120), *(columns[k] for k in picked)])
    unit, n = 1 / abs(X).max(0), X.shape[1]
    Q = np.diag(unit**2 * decades(rng, -6, -2) * (rng.random(n) < 0.3))
    return drawn(rng, 120, unit, F=eye(n), H=X[:, None], Q=Q, R=1, P0=diffuse(n))


def factors(rng):
    """Factors with a persistent error in each series and R = 0; the series start at any time."""
    k, m = rng.integers(1, 3), rng.choice([3, 6, 14, 20])
    a = np.r_[rng.uniform(0.3, 0.95, k), rng.uniform(-0.5, 0.8, m)]
    q, H = decades(rng, -1, 0.5, k + m), np.c_[rng.normal(size=(m, k)), eye(m)]
    P0 = np.diag(q / (1 - a * a))
    case = drawn(rng, 40, F=np.diag(a), H=H, Q=np.diag(q), R=0 * eye(m), P0=P0)
    return seen_between(case, rng.integers(0, 15, m) * rng.integers(2))


def autoregression(rng):
    """A stationary autoregression with sharp spectral peaks, as of speech or a vibration."""
    pairs = rng.integers(1, 7)
    # One peak in each band. Were they to crowd, no P0 in float64 would be near enough the true one.
    angles = (np.arange(pairs) + rng.uniform(0.1, 0.9, pairs)) * rng.uniform(2, np.pi) / pairs
    poles = (1 - decades(rng, -3, -0.5, pairs)) * np.exp(1j * angles)
    n = 2 * pairs
    F, Q = eye(n, k=-1), np.diag(eye(n)[0] * decades(rng, -4, 2))
    F[0] = -np.poly(np.r_[poles, poles.conj()]).real[1:]
    R = pick(rng, 0, Q[0, 0] * decades(rng, -3, 1))
    return drawn(rng, 60, Q[0, 0] ** 0.5, F=F, H=eye(n)[0], Q=Q, R=R, P0=stationary(F, Q))


def yields(rng):
    """Nelson-Siegel level, slope and curvature. Up to three bonds are priced with no error, and
    the long ones are issued late."""
    m = pick(rng, 6, 11, 17, 30)
    years = np.geomspace(0.25, 30, m)
    decay = rng.uniform(0.3, 1) * years
    slope = -np.expm1(-decay) / decay
    H, unit = np.c_[np.ones(m), slope, slope - np.exp(-decay)], pick(rng, 1, 0.01)
    Q = correlated(unit * decades(rng, -1, 0, 3), rng.uniform(-0.4, 0.8))
    noise = (unit * decades(rng, -3, -1, m)) ** 2
    noise[rng.permutation(m)[: pick(rng, 0, 0, 1, 3)]] = 0
    if rng.random() < 0.6:
        F = np.diag(1 - decades(rng, -3, -1, 3)) + np.triu(rng.normal(0, 0.03, (3, 3)), 1)
        P0 = stationary(F, Q)
    else:
        F, P0 = eye(3), prior(rng, 3, 8)
    case = drawn(rng, 36, unit, F=F, H=H, Q=Q, R=np.diag(noise), P0=P0)
    return seen_between(case, (years > 10) * rng.integers(20))


def nowcast(rng):
    """Monthly indicators with a ragged edge, and quarterly growth as an exact sum of five months
    of a factor and an error."""
    k, weights = rng.integers(2, 9), np.array([1, 2, 3, 2, 1]) / 3
    factor, error = eye(5, k=-1), eye(5, k=-1)
    factor[0, :2] = rng.uniform(0.2, 0.7), rng.uniform(-0.2, 0.25)
    error[0, 0] = rng.uniform(-0.5, 0.5)
    F = block_diag(factor, error, np.diag(rng.uniform(-0.5, 0.8, k)))
    Q = np.diag(np.r_[eye(5)[0], eye(5)[0] * decades(rng, -3, 0), decades(rng, -2, 0, k)])
    H = block_diag(np.r_[rng.uniform(0.2, 1) * weights, weights], eye(k))
    H[1:, 0] = rng.normal(size=k)
    R = pick(rng, 0, 0, 1e-4) * eye(k + 1)
    case = drawn(rng, 48, F=F, H=H, Q=Q, R=R, P0=stationary(F, Q))
    case["z"][np.arange(48) % 3 != 2, 0] = np.nan
    first = rng.integers(0, 20, k + 1) * (rng.random(k + 1) < 0.4)
    return seen_between(case, first, rng.integers(41, 46, k + 1))


def cycles(rng):
    """A damped trend and a stochastic cycle, in a series that starts long after its calendar."""
    angle, damping = 2 * np.pi / rng.uniform(6, 40), rng.uniform(0.75, 0.99)
    turn = damping * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    F = block_diag([[1, 1], [0, rng.uniform(0.75, 0.98)]], turn)
    level, slope, cycle = decades(rng, -4, 0, 3) * [rng.integers(2), 1, 1]
    settled = cycle / (1 - damping**2)
    P0 = np.diag(pick(rng, [inf] * 4, [inf, inf, settled, settled], [decades(rng, 4, 10)] * 4))
    Q, R = np.diag([level, slope, cycle, cycle]), pick(rng, 0, decades(rng, -3, 0))
    wait = rng.integers(10, 120)
    return seen_between(drawn(rng, wait + 50, F=F, H=[1, 0, 1, 0], Q=Q, R=R, P0=P0), wait)


def smoothing(rng):
    """Exponential smoothing in innovations form: one error drives the measurement and the state."""
    alpha, damping, period = rng.uniform(0.05, 0.9), pick(rng, 1, 0.9, 0.98), pick(rng, 0, 4, 12)
    F, H, gain = np.ones((1, 1)), np.ones(1), np.array([alpha])
    if rng.random() < 0.7:
        F, H = np.array([[1, damping], [0, damping]]), np.array([1, damping])
        gain = np.r_[gain, alpha * rng.uniform(0, 0.3)]
    if period:  # With a state for every season, their mean cannot be told from the level.
        F, H = block_diag(F, np.roll(eye(period), 1, 0)), np.r_[H, eye(period)[-1]]
        gain = np.r_[gain, eye(period)[0] * (1 - alpha) * rng.uniform(0, 0.5)]
    R = decades(rng, -2, 4)
    Q, S = R * np.outer(gain, gain), R * gain[:, None]
    return drawn(rng, 60, R**0.5, F=F, H=H, Q=Q, R=R, S=S, P0=R * prior(rng, len(F), 8))


def hierarchy(rng):
    """Districts, their regions and the total. One level is counted exactly, now and then, and
    the others are surveyed."""
    regions, each = rng.integers(2, 4), rng.integers(2, 5)
    n = regions * each
    H = np.r_[np.ones((1, n)), np.kron(eye(regions), np.ones(each)), eye(n)]
    level, size = np.repeat([0, 1, 2], [1, regions, n]), decades(rng, 0, 4, n)
    counted = level == rng.integers(2)
    R = np.diag(np.where(counted, 0, (H @ size * decades(rng, -2, -1)) ** 2))
    Q = correlated(size * decades(rng, -3, -1), pick(rng, 0, 0.5))
    P0 = pick(rng, diffuse(n), 1e10 * eye(n), np.diag(size**2))
    case = drawn(rng, 24, size, F=eye(n), H=H, Q=Q, R=R, P0=P0)
    case["z"][np.ix_(np.arange(24) % pick(rng, 1, 4) != 0, counted)] = np.nan
    if rng.random() < 0.4:  # Two districts are never surveyed, so only their sum is known.
        case["z"][:, -2:] = np.nan
    return case


def daily(rng):
    """A few months of daily data, with a weekly pattern and the harmonics of a whole year."""
    level, noise = decades(rng, -4, -1), decades(rng, -2, 0)
    trend = models.local_linear_trend(level, 0, noise)
    model = pick(rng, trend, models.random_walk(level, noise))
    model += models.seasonal(7, pick(rng, 0, decades(rng, -6, -2)))
    model += models.harmonic(365.25, int(rng.integers(1, 4)), pick(rng, 0, decades(rng, -8, -4)))
    n = model.n_states
    P0 = pick(rng, diffuse(n), diffuse(n), 1e6 * eye(n))
    case = drawn(rng, 120, **matrices(model) | {"P0": P0})
    if rng.random() < 0.3:  # Closed at weekends.
        case["z"][np.arange(120) % 7 >= 5] = np.nan
    return case
