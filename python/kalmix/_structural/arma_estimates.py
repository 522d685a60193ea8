"""Quick estimates of an ARMA process, to start a fit from.

The data `y` have a row for each series, and NaN for what is missing.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from kalmix._structural.arma_forms import coefficients_of, partials_of
from kalmix._tolerances import EXTRA_LAGS, LARGEST_PARTIAL, SAFE_RADIUS, STEPS_PER_AR_LAG
from kalmix._types import Array

# The moduli of an AR root and of an MA root that nearly cancel it: a peak in the spectrum, and a
# notch, each narrow and broad.
_PEAKS, _NOTCHES = [(0.98, 0.9), (0.9, 0.7)], [(0.9, 0.99), (0.7, 0.95)]
# The frequencies tried for such a pair, a few to the width of the narrowest, and the most bins of
# the periodogram that they are judged on.
_FREQUENCIES, _BINS = 96, 512
# How many of the best frequencies are kept, for peaks and for notches.
_KEPT = 2

_NONE = np.zeros(0)


class ArmaEstimate(NamedTuple):
    ar: Array
    ma: Array
    variance: float
    seasonal_ar: Array = _NONE
    seasonal_ma: Array = _NONE


def differenced(y: Array, lags: list[int]) -> Array:
    for lag in lags:
        y = y[:, lag:] - y[:, :-lag]
    return y


def mean_square(y: Array) -> float:
    if math.isnan(total := float(np.vdot(y, y))):
        y = y[~np.isnan(y)]
        total = float(y @ y)
    return total / max(y.size, 1)


def _burg_partials(y: Array, p: int) -> tuple[list[float], Array]:
    """Burg's partial autocorrelations, and the residuals from step p on."""
    forward, backward, partials = y, y, []
    gaps = p > 0 and math.isnan(np.vdot(y, y))
    for _ in range(p):
        # The errors of predicting y[t] and y[t - k - 1] from the k values between them.
        f, b = forward, backward = forward[:, 1:], backward[:, :-1]
        if gaps:
            pairs = ~np.isnan(forward + backward)
            f, b = forward[pairs], backward[pairs]
        total, partial = float(np.vdot(f, f)) + float(np.vdot(b, b)), 0.0
        if total > 0:
            partial = max(min(2 * float(np.vdot(f, b)) / total, LARGEST_PARTIAL), -LARGEST_PARTIAL)
        forward, backward = forward - partial * backward, backward - partial * forward
        partials.append(partial)
    return partials, forward


def burg(y: Array, p: int) -> ArmaEstimate:
    """Burg's autoregression, which is always stationary."""
    partials = _burg_partials(y, p)[0]
    variance = mean_square(y) * math.prod(1 - each**2 for each in partials)
    return ArmaEstimate(coefficients_of(np.array(partials)), _NONE, variance)


def _stable(coefficients: Array) -> Array:
    """AR coefficients with any inverse root outside the unit circle reflected to inside it."""
    if partials_of(coefficients) is not None:
        return coefficients
    roots = np.roots([1, *-coefficients])
    size = np.maximum(np.abs(roots), SAFE_RADIUS)
    return np.asarray(-np.poly(roots / size * np.minimum(1 / size, SAFE_RADIUS))[1:].real)


def regress(y: Array, p: int, q: int, P: int = 0, Q: int = 0, period: int = 1) -> ArmaEstimate:
    """Hannan and Rissanen's estimate: a regression on the past, and on the residuals of a long
    autoregression, which stand in for the shocks. Seasonal terms are added, not multiplied."""
    if not q + P + Q:
        return burg(y, p)
    steps, longest = y.shape[1], p + q + period * (P + Q) + EXTRA_LAGS
    shocks = _burg_partials(y, min(longest, steps // STEPS_PER_AR_LAG))[1] if q + Q else y
    terms = ((y, p, 1), (shocks, q, 1), (y, P, period), (shocks, Q, period))
    lags = [(y, 0), *((x, (k + 1) * step) for x, order, step in terms for k in range(order))]
    # All end at the same step, and the shocks begin later.
    length = max(min(x.shape[1] - lag for x, lag in lags), 0)
    table = np.array(
        [x[:, : x.shape[1] - lag][:, -length:] if length else x[:, :0] for x, lag in lags]
    ).reshape(len(lags), -1)
    if not math.isfinite(np.vdot(table, table)):
        table = table[:, np.isfinite(table).all(axis=0)]
    if table.shape[1] <= 2 * (p + q + P + Q):
        ar, _, variance, *_ = burg(y, p)
        return ArmaEstimate(ar, np.zeros(q), variance, np.zeros(P), np.zeros(Q))
    found = np.linalg.lstsq(table[1:].T, table[0], rcond=None)[0]
    variance = mean_square(table[0] - found @ table[1:])
    ends = itertools.accumulate((p, q, P, Q), initial=0)
    ar, ma, seasonal_ar, seasonal_ma = (found[a:b] for a, b in itertools.pairwise(ends))
    return ArmaEstimate(
        _stable(ar), -_stable(-ma), variance, _stable(seasonal_ar), -_stable(-seasonal_ma)
    )


def seasonally_cancelling(base: ArmaEstimate) -> ArmaEstimate:
    """With seasonal factors that nearly cancel, as they do for a season that hardly changes."""
    ar, ma = np.zeros_like(base.seasonal_ar), np.zeros_like(base.seasonal_ma)
    ar[0], ma[0] = _PEAKS[0][0], -_PEAKS[0][1]
    return base._replace(seasonal_ar=ar, seasonal_ma=ma)


def root_pair(modulus: float, angle: float) -> list[float]:
    """The lag polynomial with a conjugate pair of inverse roots."""
    return [1, -2 * modulus * math.cos(angle), modulus**2]


def _product(a: list[float], b: list[float]) -> Array:
    """Of two lag polynomials, without its leading 1."""
    product = [0.0] * (len(a) + len(b) - 1)
    for (i, x), (j, y) in itertools.product(enumerate(a), enumerate(b)):
        product[i + j] += x * y
    return np.array(product[1:])


def _times(base: ArmaEstimate, ar: list[float], ma: list[float]) -> ArmaEstimate:
    """An estimate with further factors in its AR and MA polynomials."""
    return ArmaEstimate(
        -_product([1, *(-base.ar).tolist()], ar),
        _product([1, *base.ma.tolist()], ma),
        base.variance,
    )


def _residual_spectrum(y: Array, base: ArmaEstimate) -> tuple[Array, Array]:
    """Frequencies, and the periodogram there of what `base` leaves unexplained."""
    from scipy.signal import lfilter

    residuals = lfilter([1, *-base.ar], [1, *base.ma], np.nan_to_num(y))[:, len(base.ar) :]
    length = 2 * max(y.shape[1], _BINS)
    power = (np.abs(np.fft.rfft(residuals, length)) ** 2).sum(axis=0)
    edges = np.linspace(0, len(power), _BINS, endpoint=False).astype(int)
    widths = np.diff(edges, append=len(power))
    return 2 * np.pi * (edges + (widths - 1) / 2) / length, np.add.reduceat(power, edges)


def nearly_cancelling(y: Array, p: int, q: int) -> list[ArmaEstimate]:
    """Estimates of lower order, each times an AR and an MA factor that nearly cancel.

    Such factors can fit any one peak or notch of the periodogram, and each gives the likelihood a
    local maximum that a regression does not find.
    """
    found = []
    if min(p, q) >= 1:
        base = regress(y, p - 1, q - 1)
        for sign in (1, -1):
            for a, b in (_PEAKS[0], _NOTCHES[0]):
                found.append(_times(base, [1, -sign * a], [1, -sign * b]))
    if min(p, q) >= 2:
        base = regress(y, p - 2, q - 2)
        frequencies, power = _residual_spectrum(y, base)
        angles = np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
        below, above = (np.cos(frequencies + sign * angles[:, None]) for sign in (-1, 1))

        def gain(modulus: float) -> Array:
            return np.asarray(
                (1 + modulus**2 - 2 * modulus * below) * (1 + modulus**2 - 2 * modulus * above)
            )

        for shapes in (_PEAKS, _NOTCHES):
            # Whittle's approximation to the sum of the squared innovations.
            squares = np.array([gain(a) / gain(b) @ power for a, b in shapes])
            least = np.r_[np.inf, squares.min(axis=0), np.inf]
            dips = np.flatnonzero((least[1:-1] <= least[:-2]) & (least[1:-1] < least[2:]))
            for k in dips[np.argsort(least[dips + 1])][:_KEPT]:
                a, b = shapes[squares[:, k].argmin()]
                found.append(_times(base, root_pair(a, angles[k]), root_pair(b, angles[k])))
    return found


def strongest_periods(y: Array) -> list[float]:
    """Those of the periodogram's highest peaks."""
    frequencies, power = _residual_spectrum(y, ArmaEstimate(_NONE, _NONE, 1))
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    return list(2 * np.pi / frequencies[peaks[np.argsort(-power[peaks])][:_KEPT]])
