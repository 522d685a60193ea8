"""What R does to the estimate of a constant, and what Q does to that of a parabola.

The measurements are V. Vascimini's (2020).
"""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kalmix as km

cases = json.loads((Path(__file__).parents[1] / "tests/cases/worked_examples.json").read_text())
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")

case = next(case for case in cases if case["name"].startswith("constant"))
left.plot(case["z"], ".", color="0.4")
for R in (1e-4, 1e-2, 1):
    result = km.Model(**case["model"]).replace(R=R).filter(case["z"])
    left.plot(result.mean, label=f"R = {R:g}")
    print(f"constant, R = {R:g}: {result.mean[-1, 0]:.4f} +/- {result.std[-1, 0]:.4f}")
left.set(title="A large R is slow to leave the prior", xlabel="step")

case = next(case for case in cases if case["name"].startswith("parabola on [0, 5]"))
right.plot(*np.transpose(case["z"]), ".", color="0.4")
for Q in (1e-4, 1e-1):
    result = km.Model(**case["model"]).replace(Q=Q).filter(case["z"])
    right.plot(*result.mean.T, label=f"Q = {Q:g}")
    print(f"parabola, Q = {Q:g}: ends at {result.mean[-1].round(2)}, measured {case['z'][-1]}")
right.set(title="A small Q cannot follow a moving point", xlabel="x", ylabel="y")

left.legend(frameon=False)
right.legend(frameon=False)
figure.savefig("tuning.png")
