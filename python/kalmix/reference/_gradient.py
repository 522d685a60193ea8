"""The gradient of the log-likelihood, by Durbin and Koopman's r and N. Real models without S.

A diffuse start u rides along as extra columns of the mean. The gradient is then the mean, over u
given all the data, of the gradient for a known start.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kalmix._types import Array
from kalmix.reference._algebra import hermitian, inverse, root
from kalmix.reference._evidence import Evidence
from kalmix.reference._inputs import Series


def gradient(series: Series, out: dict[str, Array]) -> None:
    problem, n = series.problem, len(series.x0)
    first, steps = -int(problem.predict_first), problem.steps
    A = (
        np.zeros((n, 0))
        if series.unknown is None
        else series.unknown[:n][:, series.unknown[:n].any(axis=0)]
    )
    X, P = np.column_stack([series.x0, A]), series.P0
    if first < steps - 1:
        # A finite variance on a diffuse state changes nothing, and gives an exact sensor one.
        F, _, noise = series.move(first)
        reach = (noise**2).sum(axis=1)
        for _ in range(n):
            reach = np.where(reach > 0, reach, F**2 @ reach)
        P = P + np.diag(reach * A.any(axis=1))

    evidence, tape = Evidence.none(A.shape[1], A), []
    for t in range(first, steps):
        if t > first:
            F, offset, noise = series.move(t - 1)
            X, P = F @ X + np.outer(offset, np.eye(X.shape[1])[0]), F @ P @ F.T + noise @ noise.T
        slots = series.slots(max(t, 0))
        H, r, z, mix = (
            part[: len(part) * (t >= 0)] for part in (slots.H, slots.r, slots.z, slots.mix)
        )
        V = np.outer(z, np.eye(X.shape[1])[0]) - H @ X
        weight = inverse(H @ P @ H.T + np.diag(r))
        white = root(weight).T
        for row, terms in zip(white @ V, np.abs(white) @ np.abs(H) @ np.abs(X), strict=True):
            evidence = evidence.take(-row[1:], terms[1:], row[0], 1.0)[0]
        K = P @ H.T @ weight
        rest = np.eye(n) - K @ H
        X, P = X + K @ V, hermitian(rest @ P @ rest.T + K * r @ K.T)
        tape.append((t, X, P, H, mix, V, weight, K, rest))

    u = evidence.estimate()
    blend = np.block([[np.ones((1, 1)), np.zeros((1, u.root.shape[1]))], [u.mean[:, None], u.root]])
    for array in out.values():
        array[...] = 0

    def add(name: str, entry: int, value: Any) -> None:
        if name in out and len(out[name]):
            out[name][entry if len(out[name]) > 1 else 0] += value

    slope, N = np.zeros((n, blend.shape[1])), np.zeros((n, n))
    for t, X, P, H, mix, V, weight, K, rest in reversed(tape):
        smoothed = X @ blend
        if t < steps - 1:
            F, entry = series.move(t).F, t - first
            smoothed = smoothed + P @ F.T @ slope
            add("dW", entry, (slope @ slope.T - N) / 2)
            add("dF", entry, slope @ smoothed.T - N @ F @ P)
            add("dc", entry, slope[:, 0])
            if problem.u is not None:
                add("dB", entry, np.outer(slope[:, 0], series.at(entry, "u")[0]))
            slope, N = F.T @ slope, F.T @ N @ F
        pull = weight @ V @ blend - K.T @ slope
        add("dR", t, mix.T @ (pull @ pull.T - weight - K.T @ N @ K) @ mix / 2)
        add("dH", t, mix.T @ (pull @ smoothed.T - K.T @ (np.eye(n) - N @ P)))
        add("dd", t, mix.T @ pull[:, 0])
        slope, N = slope + H.T @ pull, hermitian(H.T @ weight @ H + rest.T @ N @ rest)
    for name, value in (("dx0", slope[:, 0]), ("dP0", (slope @ slope.T - N) / 2)):
        if name in out:
            out[name][...] = value
