"""What a user would write for speed without kalmix."""

import numba
import numpy as np


def numba_filter(model, z):
    """The textbook filter for two measurements, in scalar loops whose lengths Numba knows."""
    n = model.n_states

    @numba.njit(fastmath={"contract", "reassoc", "arcp", "nsz"}, error_model="numpy")
    def run(F, H, Q, R, x0, P0, z, means, covs):
        x, P, FP, ahead = x0.copy(), P0.copy(), np.empty((n, n)), np.empty(n)
        PH, K = np.empty((n, 2)), np.empty((n, 2))
        for t in range(len(z)):
            if not np.isnan(z[t, 0]):
                v0, v1, s00, s01, s11 = z[t, 0], z[t, 1], R[0, 0], R[0, 1], R[1, 1]
                for i in range(n):
                    a = b = 0.0
                    for j in range(n):
                        a, b = a + P[i, j] * H[0, j], b + P[i, j] * H[1, j]
                    PH[i, 0], PH[i, 1] = a, b
                    s00, s01, s11 = s00 + H[0, i] * a, s01 + H[0, i] * b, s11 + H[1, i] * b
                    v0, v1 = v0 - H[0, i] * x[i], v1 - H[1, i] * x[i]
                scale = 1 / (s00 * s11 - s01 * s01)
                for i in range(n):
                    K[i, 0] = (PH[i, 0] * s11 - PH[i, 1] * s01) * scale
                    K[i, 1] = (PH[i, 1] * s00 - PH[i, 0] * s01) * scale
                    x[i] += K[i, 0] * v0 + K[i, 1] * v1
                    for j in range(n):
                        P[i, j] -= K[i, 0] * PH[j, 0] + K[i, 1] * PH[j, 1]
            for i in range(n):
                means[t, i], total = x[i], 0.0
                for j in range(n):
                    covs[t, i, j], entry = P[i, j], 0.0
                    for k in range(n):
                        entry += F[i, k] * P[k, j]
                    FP[i, j], total = entry, total + F[i, j] * x[j]
                ahead[i] = total
            for i in range(n):
                x[i] = ahead[i]
                for j in range(i + 1):
                    entry = Q[i, j]
                    for k in range(n):
                        entry += FP[i, k] * F[j, k]
                    P[i, j] = P[j, i] = entry

    def call():
        means, covs = np.empty((len(z), n)), np.empty((len(z), n, n))
        run(model.F, model.H, model.Q, model.R, model.x0, model.P0, z, means, covs)
        return means, covs

    return {"Numba by hand": call}


def numpy_frame(model, mean, cov, detections):
    """Predict, distances to all detections, update: over all tracks at once."""
    F, H, Q, R = model.F, model.H, model.Q, model.R

    def call():
        x, P = mean @ F.T, F @ cov @ F.T + Q
        PH, expected = P @ H.T, x @ H.T
        white = np.linalg.inv(np.linalg.cholesky(H @ PH + R))
        errors = white @ detections.T - white @ expected[..., None]
        distances = np.sqrt(np.einsum("kmd,kmd->kd", errors, errors))
        spread = PH @ white.swapaxes(1, 2)
        x = x + (spread @ (white @ (detections - expected)[..., None]))[..., 0]
        return x, P - spread @ spread.swapaxes(1, 2), distances

    return {"NumPy, vectorised": call}
