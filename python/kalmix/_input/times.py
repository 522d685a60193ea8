"""Sample times and time steps: numbers, or dates with a stated unit."""

from __future__ import annotations

import datetime
from collections.abc import Sized
from typing import Any

import numpy as np

from kalmix._engine.arrays import REAL
from kalmix._engine.problem import Clock
from kalmix._errors import ModelError, warn_of_data
from kalmix._input.columns import read_columns
from kalmix._input.convert import at, check_finite, finite, option
from kalmix._labels.dates import dates_of, get_pandas, instants, looks_like_date, typed_dates
from kalmix._tolerances import TIMES_AT_ONCE
from kalmix._types import Array, Numbers

_UNITS = ("W", "D", "h", "m", "s", "ms", "us", "ns")


def dates_in(times: Any) -> Any:
    """The times as a pandas index of dates, if they came as something that only pandas reads."""
    if (columns := read_columns(times)) is not None:
        times = columns.arrays[0] if columns.is_series else None
    elif isinstance(times, list | tuple | np.ndarray):
        first = times[0] if np.ndim(times[:1]) == 1 and len(times) else None
        plain = type(first) in (datetime.date, datetime.datetime) and not getattr(
            first, "tzinfo", None
        )
        if plain or isinstance(first, np.datetime64 | np.timedelta64) or not looks_like_date(first):
            return None
    if getattr(times, "ndim", 1) != 1 or not isinstance(times, Sized):
        return None
    if (
        getattr(getattr(times, "dtype", None), "kind", "O") in "iufcb"
        or (type(times) is np.ndarray and times.dtype.kind in "mM")
        or isinstance(times, range | str)
    ):
        return None
    return typed_dates(get_pandas().Index(times))


def read_times(times: Any, steps: int | None, copy: bool = True) -> Array:
    """Numbers or datetime64 or timedelta64, of shape (..., steps). Without `copy`, they may be the
    caller's own array."""
    if isinstance(times, str):
        raise ModelError(
            f"times must be an array; for a column of z, pass z.set_index({times!r}) alone"
        )
    try:
        if (type(times) is not np.ndarray or times.ndim) and (dates := dates_in(times)) is not None:
            times = instants(dates_of(dates))
        array = np.asarray(times)
        if array.dtype.kind == "O" and array.size and hasattr(array.flat[0], "year"):
            array = array.astype("datetime64[us]")
    except (ValueError, TypeError) as error:
        raise ModelError(f"times must be an array of numbers or dates: {error}") from error
    if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in ("Y", "M"):
        array = array.astype("datetime64[D]")
    if array.dtype.kind == "u":
        array = array.astype(np.int64)  # Differences are right even where this wraps.
    if array.dtype.kind in "mM" and np.isnat(array).any():
        raise ModelError(f"{at('times', tuple(np.argwhere(np.isnat(array))[0]))} is missing")
    # Whole numbers stay so: nanoseconds since 1970 are too many for a float.
    if array.dtype.kind in "mMi":
        array = array.astype(
            array.dtype.newbyteorder("="), "C", copy=copy or not array.flags.aligned
        )
    elif copy or array is not times or array.dtype != REAL or not array.flags.carray:
        array = finite(times, "times", real=True)
    else:
        check_finite(array, "times")
    if array.ndim == 0 or (steps is not None and array.shape[-1] != steps):
        raise ModelError(
            f"times has shape {array.shape}; it must be ({steps},) or (..., {steps}), as z has "
            f"{steps} steps"
        )
    return array


def _counted_in(unit: str, durations: Any, name: str) -> Any:
    if np.datetime_data(durations.dtype)[0] in ("M", "Y"):
        raise ModelError(
            f"{name} is in months or years, which have no fixed length; give it in days"
        )
    return durations / np.timedelta64(1, unit)  # type: ignore[call-overload]


def intervals(times: Array, unit: str | None) -> Array:
    """The time from each sample to the next."""
    with np.errstate(over="ignore"):
        gaps = np.diff(times)
    if times.dtype.kind in "mM":
        if unit is None:
            raise ModelError(
                "times holds dates, so give time_unit, the model's unit of time: one of "
                f"{', '.join(_UNITS)}"
            )
        option(unit, "time_unit", _UNITS)
        gaps = _counted_in(unit, gaps, "times")
    if (gaps < 0).any():
        *series, k = np.argwhere(gaps < 0)[0]
        raise ModelError(
            f"times must not decrease, but {at('times', (*series, k + 1))} is before "
            f"{at('times', (*series, k))}; sort the samples"
        )
    return finite(gaps, "the steps of times")


def longest_interval(times: Array, unit: str | None) -> float:
    """Checks all the intervals, a part at a time."""
    steps, longest = times.shape[-1], 0.0
    part = max(TIMES_AT_ONCE * steps // max(times.size, 1), 1)
    try:
        for first in range(0, max(steps - 1, 1), part):
            longest = intervals(times[..., first : first + part + 1], unit).max(initial=longest)
    except ModelError:
        intervals(times, unit)  # For a message with the place in the whole.
        raise
    return float(longest)


def clock_of(times: Array, unit: str | None) -> Clock:
    """The times as a backend takes them, once their intervals have been checked."""
    if times.dtype.kind not in "mM":
        return Clock(times if times.dtype.kind == "f" else times.astype(np.int64, copy=False))
    tick_unit, count = np.datetime_data(times.dtype)
    tick = np.timedelta64(count, tick_unit)  # type: ignore[call-overload]
    return Clock(times.view(np.int64), float(np.timedelta64(1, unit) / tick))  # type: ignore[call-overload]


def read_unit(unit: str | None) -> str | None:
    return None if unit is None else _UNITS[option(unit, "time_unit", _UNITS)]


def check_unit(times: Array, unit: str | None) -> None:
    if unit is not None and times.dtype.kind not in "mM":
        warn_of_data(
            f"time_unit={unit!r} has no effect, as the times are plain numbers, which count in the "
            "model's own unit. Leave it out, or pass dates or durations"
        )


def in_unit(dt: Any, unit: str | None) -> Any:
    """Durations as numbers, by default of seconds. Anything else stays as it is."""
    if isinstance(dt, int | float):
        return dt
    if isinstance(dt, datetime.timedelta):
        dt = dt.to_timedelta64() if hasattr(dt, "to_timedelta64") else np.timedelta64(dt)
    elif (
        isinstance(dt, list | tuple)
        and dt
        and isinstance(dt[0], datetime.timedelta | np.timedelta64)
    ):
        return [in_unit(each, unit) for each in dt]
    elif not isinstance(dt, np.ndarray | np.generic) and (dates := dates_in(dt)) is not None:
        dt = np.asarray(dates)
    if getattr(getattr(dt, "dtype", None), "kind", None) != "m":
        return dt
    return _counted_in(read_unit(unit) or "s", np.asarray(dt)[()], "dt")


def read_dt(dt: Numbers, unit: str | None = None) -> Array:
    steps = finite(in_unit(dt, unit), "dt", real=True)
    if (steps < 0).any():
        place = tuple(np.argwhere(steps < 0)[0])
        raise ModelError(f"{at('dt', place)} is {steps[place]}; time cannot run backwards")
    return steps
