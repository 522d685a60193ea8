"""The family that crosses every size at which the code path changes."""

from typing import NamedTuple

import numpy as np

from .drawing import GAPS, decades, drawn, symmetric
from .oracle import stationary

STATES = (1, 2, 3, 4, 5, 8, 9, 12, 13, 16, 17, 48)
SENSORS = (1, 2, 3, 16, 17, "many")
PRIORS = ("known", "wide", "diffuse", "partly diffuse", "stationary")
EXACT = ("none", "one", "most")


class Plan(NamedTuple):
    """The choices that a seed fixes. Chance only fills in the numbers."""

    n: int
    sensors: int | str
    prior: str
    exact: str
    gaps: str
    sparse: bool

    @property
    def m(self):
        """With "many", the least for the information form. At 48 states that is beyond the
        oracle, and it is one more than two panels of 16."""
        if self.sensors != "many":
            return self.sensors
        return 16 + 4 * self.n if self.n < 48 else 33


def plan(seed):
    """Each choice turns at its own pace, so that 100 seeds hold every pair of choices."""
    lap = seed // len(STATES)
    return Plan(
        n=STATES[seed % len(STATES)],
        sensors=SENSORS[(seed + lap) % len(SENSORS)],
        prior=PRIORS[seed % len(PRIORS)],
        exact=EXACT[(seed % 7 + 2) % len(EXACT)],
        gaps=GAPS[(seed + lap + lap // 4) % len(GAPS)],
        sparse=seed % 13 % 2 == 0,
    )


def transition(rng, n, sparse):
    """A stable F that mixes all the states, and forgets none of them quickly."""
    if sparse:  # A ring, with links across it. Often exactly a quarter is nonzero, the limit.
        F = np.roll(np.diag(rng.choice([-1.0, 1.0], n)), 1, 0)
        links = max(n * n // 4 - n, 0) // rng.choice([1, 4])
        F.flat[rng.permutation(np.flatnonzero(F == 0))[:links]] = rng.normal(0, 0.3 / n**0.5, links)
    else:
        F = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return F * rng.uniform(0.9, 0.99) / abs(np.linalg.eigvals(F)).max()


def covariance(rng, size):
    """Diagonal or full."""
    root = rng.normal(size=(size, size + 2))
    full = symmetric(root @ root.T) / (size + 2)
    return full if rng.random() < 0.4 else np.diag(full.diagonal())


def start(rng, kind, F, Q):
    n = len(F)
    if kind == "stationary":
        return stationary(F, Q)
    if kind == "known":
        return covariance(rng, n)
    if kind == "wide":
        return decades(rng, 6, 12) * np.eye(n)
    unknown = n if kind == "diffuse" else (n + 2) // 3
    return np.diag(np.where(rng.permutation(n) < unknown, np.inf, decades(rng, -1, 1, n)))


def sizes(rng, seed):
    """Plain models of each size, with exact sensors, gaps and each kind of prior."""
    chosen = plan(seed)
    n, m = chosen.n, chosen.m
    F, Q, R = transition(rng, n, chosen.sparse), covariance(rng, n), covariance(rng, m)
    # More exact sensors than states would make the innovation's covariance singular.
    exact = rng.permutation(m)[: {"none": 0, "one": 1, "most": n}[chosen.exact]]
    R[exact] = R[:, exact] = 0
    H, P0 = rng.normal(size=(m, n)), start(rng, chosen.prior, F, Q)
    # Long enough to pin the start down and go on, as far as the oracle's time allows.
    T = 14 if max(n, m) > 36 else 24 + 2 * (n // m)
    return drawn(rng, T, gaps=chosen.gaps, F=F, H=H, Q=Q, R=R, P0=P0)
