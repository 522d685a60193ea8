"""The gradient of the log-likelihood, by Durbin and Koopman's r and N. Real models without S.

The start rides along as extra columns of the mean, all that is diffuse or wide of it. The gradient
is then the mean, over that start given all the data, of the gradient for a known start.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from kalmix._types import Array
from kalmix.reference._algebra import Ldl, hermitian, ldl, unmix
from kalmix.reference._inputs import Series
from kalmix.reference._span import Span
from kalmix.reference._square_root import SquareRoot
from kalmix.reference._step import Slots
from kalmix.reference._tracked import given_move, product

# A prior variance that is this many times the noise which reaches its state is wide.
_WIDE = 1e3


def gradient(series: Series, out: dict[str, Array]) -> None:
    problem, n = series.problem, len(series.x0)
    first, steps = -int(problem.predict_first), problem.steps
    form, prior, deviations = _start(series, first)
    tape: list[tuple[int, SquareRoot, Slots | None]] = []
    for t in range(first, steps):
        form.begin_link()
        if t > first:
            form.predict(series.move(t - 1))
        if slots := series.slots(t) if t >= 0 else None:
            form.update(slots)
        tape.append((t, copy.copy(form), slots))

    for array in out.values():
        array[...] = 0

    def add(name: str, entry: int, value: Any) -> None:
        if name in out and len(out[name]):
            out[name][entry if len(out[name]) > 1 else 0] += value

    # Column 0 is the mean given all the data and the others are a root; the rows are (1, u, w).
    q, pinned = form.A.shape[1], not form.free.D.size
    blend = np.eye(1 + q + form.free.D.shape[1], 1 + q)
    blend[1 : 1 + q] = np.column_stack([form.evidence.mean(), form.evidence.root()])
    last, slope, N = blend[: 1 + q], np.zeros((n, 1 + q)), np.zeros((n, n))
    for t, form, slots in reversed(tape):
        q, P = form.A.shape[1], form.L @ form.L.T
        w, smoothed = blend[1 + q :], np.column_stack([form.x, form.A]) @ blend[: 1 + q]
        if t < steps - 1:
            F, entry = series.move(t).F, t - first
            unmeasured = pinned and not (slots and len(slots.z))
            if unmeasured and len(w) == n:
                slope, N = 0 * slope, 0 * N  # They only cancel each other, at whatever size.
            smoothed = smoothed + P @ F.T @ slope
            add("dW", entry, (slope @ slope.T - N) / 2)
            if "dF" in out:
                cross = _slope_by_w(slope @ w.T, F, form.free.span) if unmeasured else slope @ w.T
                add("dF", entry, slope @ smoothed.T + cross @ form.free.D.T - N @ F @ P)
            add("dc", entry, slope[:, 0])
            if problem.u is not None:
                add("dB", entry, np.outer(slope[:, 0], series.at(entry, "u")[0]))
            slope, N = F.T @ slope, F.T @ N @ F
        if slots and len(slots.z):
            (V, weight, K), H, mix = _joint(form, slots, last), slots.H, slots.mix
            pull, rest = weight @ V - K.T @ slope, np.eye(n) - K @ H
            smoothed = smoothed + form.free.D @ w
            add("dR", t, mix.T @ (pull @ pull.T - weight - K.T @ N @ K) @ mix / 2)
            add("dH", t, mix.T @ (pull @ smoothed.T - K.T @ (np.eye(n) - N @ P)))
            add("dd", t, mix.T @ pull[:, 0])
            slope, N = slope + H.T @ pull, hermitian(H.T @ weight @ H + rest.T @ N @ rest)
        assert form.link is not None
        blend = np.vstack([blend[0], form.link.matrix[n:, n:] @ blend[1:]])
        pinned &= not form.link.lost.size
    if "dx0" in out or "dP0" in out:
        dx0, dP0 = _prior_gradient(prior, deviations, last[1:], slope, N)
        for name, value in (("dx0", dx0), ("dP0", dP0)):
            if name in out:
                out[name][...] = value


def _start(series: Series, first: int) -> tuple[SquareRoot, Ldl, Array]:
    """The form, the factors of P0, and the deviation that went to u from each of their columns."""
    n, prior = len(series.x0), ldl(series.P0)
    reach = series.move(first).reach if first < series.problem.steps - 1 else np.zeros(n)
    kept = np.where(prior.pivots > _WIDE * reach[prior.order], reach[prior.order], prior.pivots)
    form, deviations = (
        SquareRoot(series.x0, prior.L * np.sqrt(kept), series.unknown),
        np.sqrt(prior.pivots - kept),
    )
    # A finite variance on a diffuse state changes nothing, and gives an exact sensor one.
    cushion = reach * form.free.D.any(axis=1)
    form.L, form.holds = form.L + np.diag(np.sqrt(cushion))[:, prior.order], True
    for j in np.flatnonzero(deviations):
        form.detach(prior.L[:, j] * deviations[j])
    return form, prior, deviations


class _Joint(NamedTuple):
    innovations: Array
    weight: Array
    gain: Array


def _joint(form: SquareRoot, slots: Slots, blend: Array) -> _Joint:
    """The whole measurement's terms, from those of its scalars."""
    gains = np.column_stack([seen.gain for seen, _ in form.given])
    weights = [1 / seen.variance if seen.variance else 0 for seen, _ in form.given]
    own = [np.append(seen.innovation, -row) @ blend[: 1 + len(row)] for seen, row in form.given]
    carry = np.eye(len(own)) + np.tril(slots.H @ gains, -1)
    undo = unmix(Ldl(carry, np.ones(len(own)), list(range(len(own))), carry), np.eye(len(own)))
    return _Joint(carry @ np.array(own), undo.T * weights @ undo, gains @ undo)


def _slope_by_w(cross: Array, F: Array, span: Span) -> Array:
    """The mean of r w', for the slope r after a move. Over a long gap r fades as w grows, and its
    rounding does not; but the prior on w is flat, so (F D)' times this mean is -I."""
    if not cross.size:
        return cross
    moved, kept, *_ = span.moved(product(given_move(F), span.basis))
    cross[moved.pivots] = 0
    cross[moved.pivots] = -kept[0].T - moved.basis[0].T @ cross
    return cross


def _prior_gradient(
    prior: Ldl, deviations: Array, u: Array, slope: Array, N: Array
) -> tuple[Array, Array]:
    """In the coordinates that make P0 diagonal. Along one whose prior is wide beside the data the
    slope has cancelled, but there it is u over its deviation."""
    slope, N = prior.L.T @ slope, prior.L.T @ N @ prior.L
    detached = np.flatnonzero(deviations)
    for k, j in enumerate(detached):
        if deviations[j] ** 2 * N[j, j] > 1:
            slope[j], N[j], N[:, j] = u[k] / deviations[j], 0, 0
            N[j, j] = deviations[j] ** -2
    back = unmix(prior, np.eye(len(N))).T
    return back @ slope[:, 0], back @ (slope @ slope.T - N) @ back.T / 2
