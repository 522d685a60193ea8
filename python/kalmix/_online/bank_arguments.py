"""Reads the arguments of a call to a bank of k tracks."""

from __future__ import annotations

from typing import Any

import numpy as np

from kalmix._engine.arrays import REAL, owned
from kalmix._errors import ModelError
from kalmix._input.convert import as_numbers, finite
from kalmix._input.matrices import read_covariance, wrong_shape
from kalmix._types import Array, Numbers


def rows_of(ids: Any, live: Array) -> Array:
    """Where these ids are among the live ones, which are in rising order."""
    wanted = np.atleast_1d(as_numbers(ids, "ids"))
    if wanted.ndim != 1 or (wanted.size and wanted.dtype.kind not in "iu"):
        raise ModelError("ids must be whole numbers, one or a list of them")
    if wanted.dtype == live.dtype and wanted.tobytes() == live.tobytes():
        return np.arange(len(live))
    rows: Array = live.searchsorted(wanted)
    known = live.take(rows, mode="clip") == wanted if len(live) else np.zeros(len(wanted), bool)
    if np.count_nonzero(known) < len(known):
        raise ModelError(f"there is no track with id {wanted[np.argmin(known)]}")
    return rows


def read_measurements(value: Numbers, name: str, m: int) -> Array:
    given = as_numbers(value, name)
    z = given.reshape(-1, m) if given.ndim < 2 and (m == 1 or given.size in (0, m)) else given
    if z.ndim != 2 or z.shape[1] != m or z.dtype.kind == "c":
        raise wrong_shape(name, given, f"real, and (k, {m})")
    return owned(z, REAL, name)


def read_covariances(value: Numbers, name: str, size: int, k: int) -> Any:
    if value is None:
        return None
    array = read_covariance(value, name, size, stack=True)
    if array.shape[:-2] not in ((), (k,)) or array.dtype != REAL:
        raise wrong_shape(name, array, f"real, and ({size}, {size}) or ({k}, {size}, {size})")
    return array


def read_noise(
    value: Numbers, diagonal: Numbers, name: str, by_track: Array | None, own: Array, k: int
) -> Array:
    """This call's Q or R, else the tracks', else the model's `own`, with a time axis."""
    array = by_track if value is None else read_covariances(value, name, len(own), k)
    if diagonal is not None:
        rows = finite(diagonal, f"{name}_diag", real=True)
        rows = rows.reshape(0, len(own)) if not rows.size else rows
        if rows.shape not in ((len(own),), (k, len(own))):
            raise wrong_shape(f"{name}_diag", rows, f"({len(own)},) or ({k}, {len(own)})")
        if value is not None or (rows < 0).any():
            raise ModelError(
                f"{name}_diag takes the place of {name}, and holds variances that are not negative"
            )
        array = np.zeros((*rows.shape, len(own)))
        array.reshape(-1, own.size)[:, :: len(own) + 1] = rows
    return own if array is None else array[..., None, :, :]


def read_components(components: Any, m: int) -> Array:
    used = np.atleast_1d(as_numbers(components, "components"))
    if (
        used.ndim != 1
        or used.dtype.kind not in "iu"
        or not 0 < len(np.intersect1d(used, range(m))) == len(used)
    ):
        raise ModelError(
            f"components must list different entries from 0 to {m - 1}, not {components!r}"
        )
    return used
