"""The plots draw what the results hold."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import kalmix as km
from helpers import close


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def tracked():
    model = km.models.constant_velocity(2)
    z = model.simulate(30, size=2, rng=0)[1]
    return z, model.smooth(z)


def test_estimate(tracked):
    z, result = tracked
    ax = plt.subplots()[1]
    assert result.plot("vy", series=1, level=0.5, ax=ax) is ax
    close(ax.lines[0].get_ydata(), result.mean[1, :, 3])
    close(
        ax.collections[0].get_paths()[0].vertices[:, 1].max(),
        result.interval(0.5)[1][1, :, 3].max(),
    )
    close(result.plot(series=0).lines[3].get_ydata(), z[0, :, 1])
    close(result.forecast(3).plot(series=0).lines[0].get_xdata(), [30, 31, 32])
    with pytest.raises(km.ModelError, match="series="):
        result.plot()


def test_track_ellipses(tracked):
    result = tracked[1]
    edge = km.plots.track(result, series=0, every=10).patches[1].get_xy() - result.mean[0, 10, :2]
    close((edge @ np.linalg.inv(result.cov[0, 10, :2, :2]) * edge).sum(axis=1), 5.991464547)


def test_other_plots(tracked):
    result = tracked[1]
    close(
        km.plots.diagnostics(result, series=1)[0, 1].lines[0].get_ydata(),
        result.diagnostics().nis.values[1],
    )
    close(
        km.plots.convergence(result.model, 12)[1].lines[0].get_ydata(),
        result.model.covariances(12).gain[:, 0, 0],
    )
    for model in (
        km.models.constant_velocity(),
        km.models.continuous_velocity().replace(R_density=1),
    ):
        close(
            km.plots.root_locus(model, [1, 2]).lines[1].get_xdata(),
            model.root_locus([1, 2])[:, 0].real,
        )
