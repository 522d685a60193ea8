"""From a data frame to a fitted, checked and plotted model: the Nile's flow at Aswan."""

from pathlib import Path

import pandas as pd

import kalmix as km

flow = pd.read_csv(Path(__file__).parent / "data" / "nile.csv", index_col="year")["volume"]

fit = km.models.random_walk().fit(flow)
print(fit)

result = fit.model.smooth(flow)
print(result.summary())
print(result.forecast(3).to_pandas())

ax = result.forecast(10).plot(ax=result.plot())
ax.figure.savefig("nile.png")
