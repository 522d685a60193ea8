"""Right answers by other roads: the whole joint Gaussian, and the textbook at 200 digits."""

from types import SimpleNamespace

import mpmath
import numpy as np

CORE = {"c": 1, "d": 1}


def entry(model, name, t, default=None):
    array = getattr(model, name)
    if array is None:
        return default
    return array[t % len(array)] if array.ndim > CORE.get(name, 2) else array


def offset(model, u, t):
    control = 0 if u is None else entry(model, "B", t) @ u[t]
    return entry(model, "c", t, np.zeros(model.n_states)) + control


class Joint:
    """Every state and measurement of one series as a linear function of all the noise."""

    def __init__(self, model, z, u=None):
        (steps, m), n, k = z.shape, model.n_states, model.Q.shape[-1]
        lead = int(model.predict_first)
        size = n + (steps + lead) * (k + m)
        w = [slice(n + t * k, n + (t + 1) * k) for t in range(steps + lead)]
        v = [slice(size - (t + 1) * m, size - t * m) for t in range(steps)]
        self.noise = np.zeros((size, size), model.F.dtype)
        self.noise[:n, :n] = model.P0
        eye = np.eye(size)
        mean, loading = model.x0, eye[:n]
        self.states, self.measurements, self.z = [], [], z
        for t in range(steps):
            if t + lead > 0:
                e = t - 1 + lead
                self.noise[w[e], w[e]] = entry(model, "Q", e)
                if model.S is not None and t > 0:
                    self.noise[w[e], v[t - 1]] = entry(model, "S", t - 1)
                    self.noise[v[t - 1], w[e]] = entry(model, "S", t - 1).conj().T
                mean = entry(model, "F", e) @ mean + offset(model, u, e)
                loading = (
                    entry(model, "F", e) @ loading + entry(model, "G", e, np.eye(n)) @ eye[w[e]]
                )
            self.noise[v[t], v[t]] = entry(model, "R", t)
            H = entry(model, "H", t)
            self.states.append((mean, loading))
            self.measurements.append((H @ mean + entry(model, "d", t, 0), H @ loading + eye[v[t]]))

    def _seen(self, steps):
        present = ~np.isnan(self.z.ravel()) & (np.arange(self.z.size) < steps * self.z.shape[1])
        mean, loading = (
            np.concatenate(part)[present] for part in zip(*self.measurements, strict=True)
        )
        return self.z.ravel()[present] - mean, loading

    def given(self, targets, steps):
        """The mean and covariance of the stacked targets, given the first `steps` measurements."""
        mean, loading = (np.concatenate(part) for part in zip(*targets, strict=True))
        residual, seen = self._seen(steps)
        cross = loading @ self.noise @ seen.conj().T
        gain = np.linalg.solve(seen @ self.noise @ seen.conj().T, cross.conj().T).conj().T
        return (
            mean + gain @ residual,
            loading @ self.noise @ loading.conj().T - gain @ cross.conj().T,
        )

    def moments(self, seen, targets=None):
        """At each step t, given `seen(t)` measurements."""
        pairs = [self.given([target], seen(t)) for t, target in enumerate(targets or self.states)]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def filtered(self):
        return self.moments(lambda t: t + 1)

    def smoothed(self):
        return self.moments(lambda t: len(self.z))

    def lag_cov(self):
        n = len(self.states[0][0])
        return np.array(
            [
                self.given(self.states[t : t + 2], len(self.z))[1][n:, :n]
                for t in range(len(self.z) - 1)
            ]
        )

    def loglik(self):
        residual, seen = self._seen(len(self.z))
        cov = seen @ self.noise @ seen.conj().T
        total = np.linalg.slogdet(cov)[1] + (residual.conj() @ np.linalg.solve(cov, residual)).real
        if np.iscomplexobj(cov):
            return -total - len(residual) * np.log(np.pi)
        return -(total + len(residual) * np.log(2 * np.pi)) / 2


@mpmath.workdps(300)
def high_precision(model, z, u=None):
    """Filter and smoother of a real model without S. A diffuse state has a variance of 1e100."""
    big, n = mpmath.mpf(10) ** 100, model.n_states
    exact = np.vectorize(lambda x: big if x == np.inf else mpmath.mpf(x), otypes=[object])
    z = np.reshape(z, (len(z), -1))
    x, P, loglik, tape, lead = exact(model.x0), exact(model.P0), 0, [], int(model.predict_first)
    for t in range(len(z)):
        F = None
        if t + lead > 0:
            e = t - 1 + lead
            F, G = exact(entry(model, "F", e)), exact(entry(model, "G", e, np.eye(n)))
            x, P = (
                F @ x + exact(offset(model, u, e)),
                F @ P @ F.T + G @ exact(entry(model, "Q", e)) @ G.T,
            )
        present = ~np.isnan(z[t])
        rest, slope, curvature = exact(np.eye(n)), 0, 0
        if present.any():
            H = exact(entry(model, "H", t)[present])
            S = mpmath.matrix(
                (H @ P @ H.T + exact(entry(model, "R", t)[present][:, present])).tolist()
            )
            weight = np.array((S**-1).tolist())
            v = (
                exact(z[t, present])
                - exact(entry(model, "d", t, np.zeros(len(present)))[present])
                - H @ x
            )
            log_det = mpmath.log(mpmath.det(S))
            log_det -= (
                mpmath.nint(log_det / mpmath.log(big))
                * mpmath.log(big)
                * (np.inf == model.P0).any()
            )
            loglik -= (
                int(present.sum()) * mpmath.log(2 * mpmath.pi) + log_det + v @ weight @ v
            ) / 2
            slope, curvature = H.T @ weight @ v, H.T @ weight @ H
            x, rest = x + P @ slope, rest - P @ curvature
            P = rest @ P
        tape.append((x, P, F, rest, slope, curvature))

    smoothed, r, N = [], exact(np.zeros(n)), exact(np.zeros((n, n)))
    for x, P, F, rest, slope, curvature in reversed(tape):
        smoothed.insert(0, (x + P @ r, P - P @ N @ P))
        if F is not None:
            r, N = F.T @ (slope + rest.T @ r), F.T @ (curvature + rest.T @ N @ rest) @ F

    def rounded(steps):
        mean, cov = (np.array([step[i] for step in steps], float) for i in (0, 1))
        return mean, np.where(np.abs(cov) > 1e55, np.copysign(np.inf, cov), cov)

    return SimpleNamespace(
        filtered=rounded(tape), smoothed=rounded(smoothed), loglik=float(loglik), unrounded=loglik
    )


@mpmath.workdps(300)
def high_precision_slope(model, z, name, change):
    """The derivative of the log-likelihood as one matrix gains a multiple of `change`."""
    names = ("F", "H", "Q", "R", "G", "c", "d", "x0", "P0", "n_states", "predict_first")
    step, arrays = mpmath.mpf(10) ** -30, {key: getattr(model, key) for key in names}
    moved = SimpleNamespace(**arrays | {name: arrays[name] + step * change.astype(object)})
    return float((high_precision(moved, z).unrounded - high_precision(model, z).unrounded) / step)
