"""How far a result is from the oracle's answer."""

from types import SimpleNamespace

import numpy as np

from .oracle import INFINITE

EVERY = slice(None)


def diagonal(A):
    return np.einsum("...ii->...i", A)


def part(moments, index):
    return SimpleNamespace(mean=moments.mean[index], cov=moments.cov[index])


def worst(*errors):
    """The largest entry of them all, which is NaN if any is."""
    return np.concatenate([[0], *map(np.ravel, errors)]).max()


def off(got, right):
    """The error of a log-likelihood or a derivative: absolute, and relative from 1e4 on."""
    return abs(got - right) / np.maximum(1, 1e-4 * abs(right))


def finite_part(A):
    return np.where(np.isinf(A), 0, A)


def has_exact_sensor(case):
    """Whether a sensor has no noise, or in innovations form is all the noise of the state."""
    if "S" in case:
        explained = case["S"] @ np.linalg.pinv(case["R"]) @ case["S"].T
        if np.allclose(explained, case["Q"], rtol=1e-12, atol=0):
            return True
    return (diagonal(case["R"]) == 0).any()


class Yardstick:
    """The errors of results for one case, given its right answer `want`."""

    def __init__(self, case, want):
        self.case, self.want = case, want
        # An exact sensor leaves variances of 0, which are judged on the scale of the innovations.
        least_innovation = np.sqrt(want.innovation_variance.min())
        self.floor = 1e-3 * least_innovation if has_exact_sensor(case) else 1e-140
        self.least = diagonal(want.smoothed.cov).min(0).clip(self.floor**2)

    def filtered(self, got, loglik=None, steps=EVERY):
        return worst(self.moments(got, part(self.want.filtered, steps)), self.loglik(loglik))

    def smoothed(self, got, loglik=None, steps=EVERY):
        return worst(self.moments(got, part(self.want.smoothed, steps)), self.loglik(loglik))

    def loglik(self, got):
        return 0 if got is None else off(got, self.want.loglik)

    def moments(self, got, right):
        """In standard deviations. A diffuse variance must be inf, and a finite one above 1e16
        times the state's least may be. A state that has under 1e-16 of the largest diffuse
        deviation may be finite: it is a zero by symmetry, but for the rounding of a sine in F."""
        variance, reported = diagonal(right.cov), diagonal(got.cov)
        clearly = variance >= 1e-32 * variance.max(-1, keepdims=True)
        if (~np.isinf(reported) & (variance > INFINITE) & clearly).any():
            return np.inf
        judged = (variance < INFINITE) & ~(np.isinf(reported) & (variance > 1e16 * self.least))
        std = np.sqrt(variance.clip(self.floor**2))
        means = abs(got.mean - right.mean) / np.maximum(std, 1e-10 * abs(right.mean))
        covs = abs(got.cov - right.cov) / std[..., None] / std[..., None, :]
        return worst(means[judged], covs[judged[..., None] & judged[..., None, :]])

    def innovation_variance(self, got, steps=EVERY):
        """As `finite_innovations`, and a diffuse variance must be inf, unless the sensor sees
        less than 1e-8 of what it once saw of the unknown start."""
        every = self.want.innovation_variance
        if (~np.isinf(got) & (every[steps] > np.maximum(INFINITE, 1e-16 * every.max(0)))).any():
            return np.inf
        return self.finite_innovations(got, steps)

    def finite_innovations(self, got, steps=EVERY):
        """Relative, in the variances that are below 1e16 times the sensor's least."""
        every = self.want.innovation_variance
        right = every[steps]
        return worst(abs(got / right - 1)[right < np.minimum(1e16 * every.min(0), INFINITE)])

    def scale_derivative(self, gradient):
        """For each step, of the derivative as Q, R and the finite part of P0 grow together."""
        got = sum((gradient[name] * finite_part(self.case[name])).sum() for name in gradient)
        return off(got, self.want.scale_derivative) / len(self.case["z"])

    def gradient(self, name, got):
        """Of each entry, in units of the matrix's own standard deviations; for each step in the
        case of Q and R."""
        std = np.sqrt(finite_part(diagonal(self.case[name])))

        def scaled(gradient):
            terms = gradient * std[..., None] * std[..., None, :]
            return terms.sum(0) if terms.ndim == 3 else terms

        steps = 1 if name == "P0" else len(self.case["z"])
        return worst(off(scaled(got), scaled(self.want.gradient[name]))) / steps

    def answer(self, other):
        """How far another answer of the oracle is, in moments, likelihood and innovations."""
        filtered, smoothed = (
            SimpleNamespace(
                mean=each.mean, cov=np.where(abs(each.cov) > INFINITE, np.inf, each.cov)
            )
            for each in (other.filtered, other.smoothed)
        )
        return worst(
            self.filtered(filtered, other.loglik),
            self.smoothed(smoothed),
            self.finite_innovations(other.innovation_variance),
        )
