"""Smooths the weekly CO2 record from an unknown start, and forecasts two years."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kalmix as km

table = np.genfromtxt(
    Path(__file__).parent / "data" / "co2.csv",
    delimiter=",",
    skip_header=1,
    dtype="datetime64[D],f8",
)
weeks, co2 = table["f0"], table["f1"]

trend = km.models.local_linear_trend(level=0.02, slope=1e-7, noise=0.085)
model = trend + km.models.harmonic(period=52.1775, harmonics=3, variance=1e-5)

km.show_config()
print(f"\n{len(co2)} weeks from {weeks[0]}, of which {np.isnan(co2).sum()} are missing")
for job in (model.filter, model.smooth):
    for backend in ("reference", "native"):
        start = time.perf_counter()
        result = job(co2, backend=backend)
        print(
            f"{job.__name__:<7}{backend:<10}{1e3 * (time.perf_counter() - start):9.2f} ms   "
            f"log-likelihood {result.loglik:.6f}"
        )

ahead = result.forecast(104)
future = weeks[-1] + 7 * np.arange(1, 105)
for week, estimates, t in ((weeks[0], result, 0), (weeks[-1], result, -1), (future[-1], ahead, -1)):
    level, slope = estimates.mean[t, :2]
    print(
        f"{week}: level {level:.3f} +/- {estimates.std[t, 0]:.3f} ppm, rising "
        f"{52.1775 * slope:.2f} a year"
    )

figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), width_ratios=(3, 2), layout="constrained")
for ax, shown in zip(panels, (slice(None), slice(-156, None)), strict=True):
    lower, upper = (bound[shown, 0] for bound in result.interval(0.95))
    ax.plot(weeks[shown], co2[shown], ".", markersize=2, color="0.45", label="measured")
    ax.plot(weeks[shown], result.mean[shown, 0], label="smoothed level")
    ax.fill_between(weeks[shown], lower, upper, alpha=0.3, linewidth=0)
    ax.plot(future, ahead.measurement_mean, label="forecast")
    ax.fill_between(
        future, *(bound[:, 0] for bound in ahead.measurement_interval(0.95)), alpha=0.3, linewidth=0
    )
panels[0].set(title="CO2 at Mauna Loa", ylabel="ppm")
panels[0].legend(title="with 95% bands", frameon=False)
panels[1].set(title="The last three years, and the next two")
figure.savefig("co2.png", dpi=100)
print("saved co2.png")
