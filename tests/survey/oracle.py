"""The textbook filter, smoother and score at 1,600 bits or more."""

import hashlib
import os
import pickle
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat, ctx

INFINITE = 1e60  # A variance above this is diffuse.
# A diffuse variance is 2 to the first power; to the second if a stable F wears the first down to
# within this factor of INFINITE. The arithmetic has four times as many bits.
POWERS, MARGIN = (400, 1000), 1e20


class Step(NamedTuple):
    """What the backward pass needs of one step."""

    x: arb_mat  # The predicted mean,
    P: arb_mat  # and its covariance.
    F: arb_mat
    seen: np.ndarray  # The components that are present. With none, the rest are None.
    H: arb_mat | None = None
    v: arb_mat | None = None  # The innovation,
    weight: arb_mat | None = None  # and the inverse of its covariance.
    K: arb_mat | None = None  # The predictor's gain.


def exact(a):
    a = np.asarray(a, float)
    return arb_mat((a[:, None] if a.ndim == 1 else a).tolist())


def rounded(A):
    return np.array([float(entry) for entry in A.entries()]).reshape(A.nrows(), A.ncols())


def at(A, t):
    return A[t] if A.ndim == 3 else A


def moments(pairs):
    means, covs = zip(*pairs, strict=True)
    return SimpleNamespace(mean=np.array(means)[..., 0], cov=np.array(covs))


def pinned_by(V):
    """How many diffuse directions an innovation of covariance V pins down: its huge pivots."""
    rows, count = V.tolist(), 0
    while rows:
        k = max(range(len(rows)), key=lambda i: rows[i][i].mid())
        if float(rows[k][k]) < INFINITE:
            break
        pivot, count = rows.pop(k), count + 1
        for row in rows:
            ratio = row[k] / pivot[k]
            row[:] = [(a - ratio * b).mid() for a, b in zip(row, pivot, strict=True)]
            del row[k]
    return count


def forward(kappa, z, F, H, Q, R, P0, S=None):
    """The filter's part of the answer, and its steps."""
    x, P = arb_mat(len(P0), 1), exact(np.where(np.isinf(P0), 0, P0)) + kappa * exact(np.isinf(P0))
    logs, squares, count, pinned = arb(0), arb(0), 0, 0
    steps, filtered, variances = [], [], []
    for t, row in enumerate(z):
        Ft, seen, every = exact(at(F, t)), np.flatnonzero(~np.isnan(row)), exact(at(H, t))
        variances.append(rounded(every * P * every.transpose()).diagonal() + at(R, t).diagonal())
        next_x, next_P = Ft * x, Ft * P * Ft.transpose() + exact(at(Q, t))
        if len(seen):
            Ht = exact(at(H, t)[seen])
            v, PH = exact(row[seen]) - Ht * x, P * Ht.transpose()
            V = (Ht * PH + exact(at(R, t)[np.ix_(seen, seen)])).mid()
            weight = V.inv().mid()
            cross = Ft * PH if S is None else Ft * PH + exact(S[:, seen])
            K = (cross * weight).mid()
            logs, squares = logs + V.det().log(), squares + (v.transpose() * weight * v)[0, 0]
            count, pinned = count + len(seen), pinned + pinned_by(V)
            steps.append(Step(x, P, Ft, seen, Ht, v, weight, K))
            x, P = x + PH * (weight * v), P - PH * weight * PH.transpose()
            next_x, next_P = next_x + K * v, next_P - K * cross.transpose()
        else:
            steps.append(Step(x, P, Ft, seen))
        filtered.append((rounded(x), rounded(P)))
        x, P = next_x.mid(), ((next_P + next_P.transpose()) / 2).mid()
    found = {
        "filtered": moments(filtered),
        "innovation_variance": np.array(variances),
        "loglik": -float(logs - pinned * kappa.log() + squares + count * np.log(2 * np.pi)) / 2,
        "scale_derivative": float(squares - count + pinned) / 2,  # As all finite noise grows.
    }
    return found, steps


def backward(steps, m):
    """The smoothed moments, and the gradient in P0 and in each step's Q and R."""
    T, n = len(steps), steps[0].P.nrows()
    r, N, smoothed = arb_mat(n, 1), arb_mat(n, n), []
    gradient = {"Q": np.zeros((T, n, n)), "R": np.zeros((T, m, m))}
    for t, (x, P, F, seen, H, v, weight, K) in reversed(list(enumerate(steps))):
        gradient["Q"][t] = rounded(r * r.transpose() - N) / 2
        if len(seen):
            u, D, L = weight * v - K.transpose() * r, weight + K.transpose() * N * K, F - K * H
            gradient["R"][t][np.ix_(seen, seen)] = rounded(u * u.transpose() - D) / 2
            r = F.transpose() * r + H.transpose() * u
            N = H.transpose() * weight * H + L.transpose() * N * L
        else:
            r, N = F.transpose() * r, F.transpose() * N * F
        r, N = r.mid(), N.mid()
        smoothed.append((rounded(x + P * r), rounded(P - P * N * P)))
    gradient["P0"] = rounded(r * r.transpose() - N) / 2
    return {"smoothed": moments(smoothed[::-1]), "gradient": gradient}


def solve(case):
    """Everything that a route is held against. No innovation covariance may be singular."""
    for power in POWERS:
        with ctx.workprec(4 * power):
            found, steps = forward(arb(2) ** power, **case)
            found |= backward(steps, case["z"].shape[1])
        variances = found["filtered"].cov.diagonal(0, 1, 2)
        if not ((variances > INFINITE / MARGIN) & (variances < INFINITE * MARGIN)).any():
            break
    for name in "QR":
        if case[name].ndim == 2:
            found["gradient"][name] = found["gradient"][name].sum(0)
    return SimpleNamespace(**found)


def answer(case, cache=None):
    """`solve(case)`, remembered in the folder `cache` if there is one."""
    if cache is None:
        return solve(case)
    key = hashlib.sha256(Path(__file__).read_bytes())
    for name, a in sorted(case.items()):
        key.update(f"{name}{a.shape}".encode() + a.tobytes())
    file = Path(cache) / key.hexdigest()
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        draft = file.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(solve(case)))
        draft.replace(file)
    return pickle.loads(file.read_bytes())


def stationary(F, Q):
    """The P of P = F P F' + Q, correctly rounded, by doubling."""
    with ctx.workprec(256):
        A, P = exact(F), exact(Q)
        for _ in range(40):
            A, P = (A * A).mid(), (P + A * P * A.transpose()).mid()
            if abs(rounded(A)).max() < 1e-30:
                return rounded((P + P.transpose()) / 2)
    raise ValueError("F is not stable")
