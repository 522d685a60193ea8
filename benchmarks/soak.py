"""Streams 10^8 steps, and checks that P stays a covariance and the memory stays flat."""

import resource

import numpy as np

import kalmix as km
from workloads import data, random_model

model = random_model(4, 2)
rows, kf, peaks = list(data(model, 100_000, gaps=0.05, holes=0.05)), km.KalmanFilter(model), []
for _ in range(1000):
    for row in rows:
        kf.predict()
        kf.update(row)
    assert (kf.cov == kf.cov.T).all()
    assert np.linalg.eigvalsh(kf.cov).min() > 0
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
assert peaks[-1] == peaks[1]
print(
    f"after {1000 * len(rows):.0e} steps P is symmetric and positive definite, and the peak "
    "memory has not moved"
)
