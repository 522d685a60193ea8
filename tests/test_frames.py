"""pandas, Polars and Dask."""

import pickle

import dask.array as da
import distributed
import numpy as np
import pandas as pd
import polars as pl
import pytest

import kalmix as km
from helpers import close, random_data, random_model


def test_frames_go_in_as_they_are():
    model = km.Model(1, [[1], [1]], 1, 1, state_names=["level"])
    columns = {"a": [1, None, 3], "b": [2.0, 2.5, None]}
    expected = model.smooth([[1, 2], [None, 2.5], [3, None]]).mean
    frame = pd.DataFrame(columns, index=list("xyz"))
    for z in (frame, frame.convert_dtypes(), frame.astype({"a": "Int64"}), pl.DataFrame(columns)):
        close(model.smooth(z).mean, expected, 0)
    result = model.smooth(frame, keep="all")
    pd.testing.assert_frame_equal(
        result.to_pandas(), pd.DataFrame(expected, frame.index, ["level"])
    )
    assert list(result.to_pandas("innovation")) == ["a", "b"]
    assert model.filter(np.ones((2, 3, 2))).to_pandas("std").index.names == ["series", None]
    with pytest.raises(km.ModelError, match="must hold numbers"):
        model.filter(frame.assign(b="text"))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=7, freq="ME"),
        pd.DatetimeIndex(pd.date_range("2021-03-24", periods=7, tz="Europe/Paris").tolist()),
        pd.period_range("2020Q1", periods=7, freq="Q"),
        pd.Index(range(1990, 2025, 5), name="year"),
        pd.to_timedelta(range(7), "h"),
    ],
)
def test_a_forecast_continues_the_index(index):
    result = km.models.random_walk().filter(pd.Series([1.0, 2, 3, 4], index[:4]))
    for each in (result, pickle.loads(pickle.dumps(result))):
        assert each.to_pandas().index.equals(index[:4])
        assert each.forecast(3).to_pandas().index.equals(index[4:])


def test_dates_as_times():
    z = pd.Series(
        [1.0, 2, 4],
        pd.to_datetime(["2020-01-01 00:00", "2020-01-01 12:00", "2020-01-04 00:00"], utc=True),
    )
    model = km.models.continuous_velocity()
    close(
        model.smooth(z, times=z.index, time_unit="D").mean, model.smooth(z, times=[0, 0.5, 3]).mean
    )
    with pytest.raises(km.ModelError, match="give time_unit"):
        model.filter(z, times=z.index)
    with pytest.raises(km.ModelError, match="no regular step"):
        km.models.random_walk().filter(z).forecast(1).to_pandas()


@pytest.fixture(scope="module")
def cluster():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as local, distributed.Client(local) as client:
        yield client


@pytest.mark.subprocess
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("chunks", [(3, 2, -1, -1), (7, 1, 4, 1)])
def test_dask(chunks, cluster, rng):
    model = random_model(rng, 3, 2, features="controls", x0=rng.standard_normal((2, 3)))
    model = model.replace(R=model.R * rng.uniform(1, 2, (7, 1, 1, 1, 1)))
    z, u = random_data(rng, model, 10, (7, 2))
    lazy = da.from_array(z, chunks)
    for job, controls in ((model.filter, u), (model.smooth, da.from_array(u, 3))):
        result, expected = job(lazy, controls, keep=("mean", "cov", "nis")), job(z, u, keep="all")
        for name in ("mean", "cov", "std", "nis", "loglik", "status"):
            assert isinstance(getattr(result, name), da.Array)
            close(getattr(result, name).compute(), getattr(expected, name))
    close(model.loglik(lazy, u).compute(), expected.loglik)
    with pytest.raises(km.ModelError, match="lazy"):
        result.forecast(1)


def test_dask_is_lazy_and_names_a_bad_series():
    z = np.ones((6, 4, 1))
    z[4, 2] = np.inf
    result = km.Model(1, 1, 1, 1).filter(da.from_array(z, (3, -1, -1)))
    close(result.mean[:3].compute(scheduler="sync"), 1)
    with pytest.raises(km.ModelError, match=r"starts at series 3.*series 1, step 2"):
        result.mean.compute(scheduler="sync")
    close(km.Model(1, 1, 1, 1).smooth(da.ones(9, chunks=4)).mean.compute(scheduler="sync"), 1)
