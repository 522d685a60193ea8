"""Families from navigation and engineering. Each draws a case from a random generator."""

import numpy as np
from numpy import eye, inf
from scipy.linalg import block_diag, expm

import kalmix as km

from .drawing import correlated, decades, diffuse, drawn, matrices, pick, prior, seen_between

LIGHT = 299792458.0


def drifting(dt, white, walk):
    """F and Q of a quantity and its rate, driven by white noises of these densities."""
    Q = walk * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]) + np.diag([white * dt, 0])
    return np.array([[1, dt], [0, 1]]), Q


def side_by_side(parts):
    """F and Q of independent parts, each of which is an F and a Q."""
    return (block_diag(*blocks) for blocks in zip(*parts, strict=True))


def kinematic(rng):
    """Velocity, acceleration or jerk, sampled evenly or not, near the origin or in UTM metres."""
    n, dt = rng.integers(2, 5), decades(rng, -2, 0.5)
    noise = decades(rng, -8, 1), decades(rng, -5, 2)
    continuous = km.ContinuousModel(eye(n, k=1), eye(n)[0], *noise, G=eye(n)[-1])
    case = matrices(continuous.discretize(dt * pick(rng, 1, decades(rng, -1, 1, 60))))
    start = np.r_[rng.choice([1, 5e6]), np.ones(n - 1)]
    P0 = prior(rng, n)
    P0[0, 0] = max(P0[0, 0], start[0] ** 2)
    return drawn(rng, 60, start, **case | {"P0": P0})


def tracker(rng):
    """Independent axes of their own orders and scales, seen in position and some in velocity too,
    by sensors whose accuracy may vary."""
    orders, T = rng.integers(1, 5, rng.integers(2, 6)), 70
    dt = decades(rng, -2, 0.5) * pick(rng, 1, decades(rng, -1, 1, T))
    A = block_diag(*(eye(n, k=1) - pick(rng, 0, 0.2) * eye(n) for n in orders))
    last = orders.cumsum() - 1
    first, n = last - orders + 1, len(A)
    H = eye(n)[np.r_[first, first[(orders > 1) & (rng.random(len(orders)) < 0.3)] + 1]]
    R = (
        decades(rng, -4, 2, len(H))
        * pick(rng, 1, decades(rng, -1, 1, (T, 1, len(H))))
        * eye(len(H))
    )
    continuous = km.ContinuousModel(A, H, decades(rng, -6, 1, len(orders)), 1, G=eye(n)[:, last])
    P0 = pick(rng, prior(rng, n), np.diag(decades(rng, -2, 2, n)))
    return drawn(rng, T, **matrices(continuous.discretize(dt)) | {"R": R, "P0": P0})


def inertial(rng):
    """The 15 error states of an inertial navigator, aided by position and perhaps velocity."""

    def cross(v):
        return np.cross(eye(3), v)

    def triples(*ranges):
        return np.repeat([decades(rng, *limits) for limits in ranges], 3)

    A, turn, dt = np.zeros((15, 15)), expm(cross([0, 0, 0.3])), rng.choice([0.01, 0.1, 1])
    A[:3, 3:6], A[3:6, 6:9], A[3:6, 9:12] = eye(3), cross([0, 0, 9.81]), turn
    A[6:9, 6:9], A[6:9, 12:], A[9:, 9:] = cross([-5e-5, 0, 5e-5]), -turn, -eye(6) / 3600
    std = triples((0, 7), (-1, 2), (-3, 0), (-4, -1), (-8, -3))
    q = np.r_[0, 0, 0, triples((-8, -4), (-14, -8), (-14, -10), (-22, -14))]
    m, P0 = rng.choice([3, 6]), np.diag(std**2)
    F, R = eye(15) + A * dt + A @ A * dt**2 / 2, decades(rng, -5, 1) * eye(m)
    return drawn(rng, 50, std, F=F, H=eye(15)[:m], Q=np.diag(q * dt), R=R, P0=P0)


def compartments(rng):
    """Stocks that exchange and decay, of which sums are measured. Some are never determined."""
    n = rng.integers(2, 6)
    flows = np.triu(rng.integers(0, 3, (n, n)), 1) / 16
    flows = flows + flows.T + (eye(n, k=1) + eye(n, k=-1)) / 16
    F = eye(n) + flows - np.diag(flows.sum(0) + rng.choice([0, 1 / 16]))
    H = pick(rng, np.ones((1, n)), eye(n)[:1], np.r_[np.ones((1, n)), eye(n)[-1:]])
    Q, R = np.diag(decades(rng, -3, 0, n)), decades(rng, -3, 0) * eye(len(H))
    return drawn(rng, 80, F=F, H=H, Q=Q, R=R, P0=prior(rng, n, 10))


def mechanical(rng):
    """A free chain of masses, with wide priors on positions and a sensor on one velocity."""
    k = rng.integers(2, 4)
    links = np.diff(eye(k), axis=0)
    K = links.T @ np.diag(rng.integers(1, 4, k - 1)) @ links
    F = eye(2 * k) + np.block([[0 * K, eye(k)], [-K, -K / 2]]) / 16
    Q = np.diag(np.repeat([0, decades(rng, -6, -2)], k))
    P0 = np.diag(np.repeat([rng.choice([inf, decades(rng, 2, 12)]), 1], k))
    return drawn(rng, 80, F=F, H=eye(2 * k)[k], Q=Q, R=decades(rng, -5, -1), P0=P0)


def gnss(rng):
    """A cold start from pseudoranges to satellites that are acquired one by one. The receiver's
    clock is in metres or in seconds."""
    T, m, dt, unit = 40, rng.integers(4, 10), pick(rng, 0.1, 1, 30), pick(rng, 1, 1 / LIGHT)
    motion = drifting(dt, 0, pick(rng, 0, decades(rng, -4, 1)))
    F, Q = side_by_side([motion] * 3 + [drifting(dt, 0.009 * unit**2, 0.035 * unit**2)])
    turned = 1.46e-4 * dt * np.arange(T)[:, None] * rng.uniform(-1, 1, (2, 1, m))
    azimuth, height = rng.uniform(0, 2 * np.pi, m) + turned[0], rng.uniform(0.3, 1.4, m) + turned[1]
    sight = np.cos(height) * np.sin(azimuth), np.cos(height) * np.cos(azimuth), np.sin(height)
    H = np.zeros((T, m, 8))
    H[..., :6:2], H[..., 6] = -np.stack(sight, -1), 1 / unit
    R = eye(m) * (decades(rng, -2, 0.7) / np.sin(height))[:, None] ** 2
    std = np.r_[[pick(rng, 100, 6e6), 30] * 3, 3e5 * unit, 300 * unit]
    P0 = pick(rng, diffuse(8), np.diag(std**2), np.diag(np.where(np.arange(8) % 2, std**2, inf)))
    case = drawn(rng, T, std, F=F, H=H, Q=Q, R=R, P0=P0)
    acquired = rng.integers(0, 12, m) * rng.integers(2)
    if np.isinf(P0).any():  # Or the start is pinned by the last digits of the satellites' motion.
        acquired[:4] = 0
    return seen_between(case, acquired)


def fusion(rng):
    """Biased sensors of one position, with correlated noise and their own rates. Unless one is
    calibrated, the position cannot be told from their common bias."""
    m, dt = rng.integers(2, 6), decades(rng, -2, 0)
    wander = np.diag(decades(rng, -10, -4, m) * (rng.random(m) < 0.4))
    F, Q = side_by_side([drifting(dt, 0, decades(rng, -4, 1)), (eye(m), wander)])
    R = correlated(decades(rng, -3, 1, m), pick(rng, 0.3, 0.9, 0.999))
    P0 = prior(rng, m + 2, 10)
    if rng.random() < 0.3:
        P0[2, 2] = Q[2, 2] = 0
    case = drawn(rng, 60, F=F, H=np.c_[np.ones(m), np.zeros(m), eye(m)], Q=Q, R=R, P0=P0)
    case["z"][np.arange(60)[:, None] % rng.choice([1, 1, 2, 5], m) != 0] = np.nan
    return case


def clocks(rng):
    """Atomic clocks, in seconds. Only differences are read, so the common time drifts unseen."""
    k, dt = rng.integers(2, 7), pick(rng, 1, 60, 3600, 86400)
    noises = zip(decades(rng, -26, -22, k), decades(rng, -36, -30, k), strict=True)
    F, Q = side_by_side([drifting(dt, white, walk) for white, walk in noises])
    H, std = np.kron(eye(k)[1:] - eye(k)[0], [1, 0]), np.tile([1e-7, 1e-12], k)
    R = pick(rng, 0, decades(rng, -24, -19)) * (eye(k - 1) + pick(rng, 0, 1))
    variances = pick(rng, np.full(2 * k, inf), std**2, 1e6 * std**2)
    if rng.random() < 0.3:  # The first clock defines the time at the start.
        variances[:2] = 0
    case = drawn(rng, 50, std, F=F, H=H, Q=Q, R=R, P0=np.diag(variances))
    return seen_between(case, rng.integers(0, 25, k - 1) * (rng.random(k - 1) < 0.3))


def mapping(rng):
    """A robot in the plane sights landmarks from where it is, each for a while, and at the end
    the first one again."""
    T, k = 40, rng.integers(2, 9)
    H = np.kron(np.c_[-np.ones(k), eye(k)], eye(2))
    Q = np.diag(np.r_[[decades(rng, -4, 0)] * 2, np.zeros(2 * k)])
    sightings = (correlated(decades(rng, -3, 0, 2), rng.uniform(-0.9, 0.9)) for _ in range(k))
    unknown = pick(rng, inf, decades(rng, 4, 12))
    P0 = np.diag(np.r_[[pick(rng, 0, 1, unknown)] * 2, [unknown] * (2 * k)])
    case = drawn(rng, T, 30, F=eye(2 * k + 2), H=H, Q=Q, R=block_diag(*sightings), P0=P0)
    first = np.repeat(np.arange(k) * 30 // k, 2)
    passing = seen_between(case, first, first + rng.integers(4, 16))
    passing["z"][-8:, :2] = case["z"][-8:, :2]
    return passing


def dosing(rng):
    """A drug in the gut, the blood and the tissue, with blood samples at ever longer intervals.
    The dose is unknown, and the body may be known to start empty."""
    T, (absorbed, cleared, out, back) = 24, decades(rng, [-0.5, -1.5, -1, -1.5], [0.4, -0.5, 0, 0])
    A = np.array([[-absorbed, 0, 0], [absorbed, -cleared - out, back], [0, out, -back]])
    intervals = np.diff(np.geomspace(0.1, 48, T + 1))[:, None, None]
    Q = intervals * np.diag([0, pick(rng, 0, decades(rng, -4, 0)), 0])
    F, H = np.array([expm(A * dt) for dt in intervals]), [0, 1 / decades(rng, 0.5, 2.5), 0]
    F[:, 0, 1:] = 0  # Nothing flows back into the gut, not even rounding.
    dose = pick(rng, inf, decades(rng, 4, 10))
    P0 = np.diag([dose, *[pick(rng, 0, 1, dose)] * 2])
    return drawn(rng, T, [100, 0, 0], F=F, H=H, Q=Q, R=decades(rng, -5, -1), P0=P0)


def thermal(rng):
    """A room and the layers of its wall as resistors and capacitors, with an unknown heat input
    in watts and thermometers on one or both ends."""
    k, dt = rng.integers(2, 6), pick(rng, 60, 600, 900)
    links, capacity = np.diff(eye(k + 1), axis=0)[:, :k], decades(rng, 5.7, 8, k)
    conductance = links.T @ np.diag(decades(rng, 1, 2.5, k)) @ links
    heating = np.c_[-conductance, eye(k)[0]] / capacity[:, None]
    F = np.r_[expm(dt * np.r_[heating, np.zeros((1, k + 1))])[:k], eye(k + 1)[k:]]
    Q = dt * np.diag(np.r_[decades(rng, -9, -5, k), pick(rng, 0, decades(rng, -2, 1))])
    H, start = eye(k + 1)[pick(rng, [0], [0, k - 1])], np.r_[np.full(k, 10), 1e3]
    R, P0 = pick(rng, 0, 1e-4, 1e-2) * eye(len(H)), prior(rng, k + 1, 8) * start**2
    return drawn(rng, 60, start, F=F, H=H, Q=Q, R=R, P0=P0)
