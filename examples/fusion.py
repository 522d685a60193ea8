"""Fuses a position fix every second with a velocity reading ten times a second."""

import numpy as np

import kalmix as km

# The sensors are the rows of H, and one that has nothing to say at a step is NaN.
model = km.models.constant_velocity(dims=2, dt=0.1, q=0.5).replace(
    H=np.eye(4), R=[4, 4, 0.04, 0.04], x0=[0, 0, 2, 1], P0=1
)
truth, z = model.simulate(100, rng=3)
z[np.arange(100) % 10 != 0, :2] = np.nan

for name, hidden in (("position alone", [2, 3]), ("velocity alone", [0, 1]), ("both", [])):
    seen = z.copy()
    seen[:, hidden] = np.nan
    result = model.filter(seen)
    error = np.sqrt(np.mean((result.mean - truth)[:, :2] ** 2))
    print(f"{name}: position off by {error:.2f}, and said to be good to {result.std[-1, 0]:.2f}")

ax = km.plots.track(result, ("x", "y"), every=5)
ax.figure.savefig("fusion.png")
