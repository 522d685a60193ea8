"""The level of a tank, still and filling. A model that expects no change cannot follow one."""

import matplotlib.pyplot as plt
import numpy as np

import kalmix as km

rng = np.random.default_rng(1)
levels = {"still": np.ones(60), "filling": 0.1 * np.arange(60)}
models = {
    "a constant": km.models.random_walk(level=1e-4, noise=0.1),
    "a constant rate": km.models.constant_velocity(q=1e-5, noise=0.1),
}

figure, panels = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
for row, (tank, level) in zip(panels, levels.items(), strict=True):
    z = level + rng.normal(0, np.sqrt(0.1), len(level))
    for ax, (name, model) in zip(row, models.items(), strict=True):
        result = model.filter(z)
        title = f"{tank} tank, modelled as {name}"
        print(
            f"{title}: off by {result.mean[-1, 0] - level[-1]:.2f}. "
            f"{result.summary().splitlines()[0]}"
        )
        ax.plot(level, "k--", linewidth=1, label="truth")
        result.plot(ax=ax).set(title=title, ylabel="level")
figure.savefig("water_tank.png")
