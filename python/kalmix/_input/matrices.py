"""The shorthand for a model's matrices, and their checks.

Each `read_` function returns its own copy. With `stack`, the matrix may have leading axes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kalmix import _types
from kalmix._engine import backends, memory
from kalmix._engine.arrays import REAL, adjoint, common_type, frozen, owned
from kalmix._errors import ModelError
from kalmix._input.convert import as_numbers, at, check_finite
from kalmix._linalg.covariances import joint_noise, roots
from kalmix._tolerances import COVARIANCE_ROUNDING, COVARIANCE_ROUNDING_SINGLE, SMALL_COPY
from kalmix._types import Array, Numbers


def wrong_shape(name: str, array: Array, fits: str) -> ModelError:
    got = "is a scalar" if array.ndim == 0 else f"has shape {array.shape}"
    if array.ndim == 2 and array.shape[1] == 1 and f"({len(array)},)" in fits:
        fits += f". Vectors are flat here, not columns: pass np.ravel({name})"
    return ModelError(f"{name} {got}; it must be {fits}")


def _by_step(name: str, given: Array, size: int, core: int) -> str:
    """The remedy for what looks like a number, or the variances, of each step."""
    if given.ndim == 1 or (core == 2 and given.ndim == 2 and given.shape[1] == size):
        shaped = (
            "[:, None]" if core == 1 else "[:, None, None]" if given.ndim == 1 else "[:, :, None]"
        )
        spread = "" if size == 1 else f" * np.eye({size})" if core == 2 else f" * np.ones({size})"
        return f". If it has an entry for each step, pass np.asarray({name}){shaped}{spread}"
    return ""


def _stacked(core: str, stack: bool) -> str:
    return f"({core}), or (..., {core}) to vary by series or step" if stack else f"({core})"


def _fits(array: Array, core: int, stack: bool) -> bool:
    return array.ndim == core or (stack and array.ndim > core)


def _finite_copy(array: Array, name: str) -> Array:
    return check_finite(owned(array, common_type(array), name), name)


def read_square(
    value: Numbers, name: str, size: int | None = None, *, stack: bool = False
) -> Array:
    given = as_numbers(value, name)
    array = given.reshape(1, 1) if given.ndim == 0 else given
    if not (
        _fits(array, 2, stack)
        and array.shape[-2] == array.shape[-1] == (size or array.shape[-1]) > 0
    ):
        raise wrong_shape(name, given, _stacked(f"{size or 'n'}, {size or 'n'}", stack))
    return _finite_copy(array, name)


def read_wide(value: Numbers, name: str, n: int, *, stack: bool = False) -> Array:
    """A matrix like H, with a column for each state. 1-D is one row."""
    given = as_numbers(value, name)
    array = given.reshape(1, given.size) if given.ndim < 2 else given
    if not (_fits(array, 2, stack) and array.shape[-1] == n and array.shape[-2] > 0):
        raise wrong_shape(
            name, given, f"({n},) or {_stacked(f'm, {n}', stack)}, as there are {n} states"
        )
    return _finite_copy(array, name)


def read_tall(value: Numbers, name: str, n: int, *, stack: bool = False) -> Array:
    """A matrix like B or G, with a row for each state. 1-D is one column."""
    given = as_numbers(value, name)
    array = given.reshape(given.size, 1) if given.ndim < 2 else given
    if not (_fits(array, 2, stack) and array.shape[-2] == n and array.shape[-1] > 0):
        raise wrong_shape(
            name, given, f"({n},) or {_stacked(f'{n}, k', stack)}, as there are {n} states"
        )
    return _finite_copy(array, name)


def read_cross(value: Numbers, name: str, rows: int, columns: int, *, stack: bool = False) -> Array:
    """A matrix like S, of a known size."""
    given = as_numbers(value, name)
    array = given.reshape(1, 1) if given.ndim == 0 else given
    if not (_fits(array, 2, stack) and array.shape[-2:] == (rows, columns)):
        raise wrong_shape(name, given, _stacked(f"{rows}, {columns}", stack))
    return _finite_copy(array, name)


def read_feedthrough(value: Numbers, B: Array | None, m: int) -> Array:
    if B is None:
        raise ModelError("D needs a B, which may be zeros")
    given, shape = as_numbers(value, "D"), (m, B.shape[-1])
    if not given.ndim and given == 0:
        return frozen(np.zeros(shape))
    D = read_cross(
        given.reshape(shape)
        if given.ndim == 1 and 1 in shape and given.size == max(shape)
        else given,
        "D",
        *shape,
    )
    if D.dtype != REAL:
        raise ModelError("D must be real")
    return frozen(D)


def read_vector(value: Numbers, name: str, size: int, *, stack: bool = False) -> Array:
    """A vector like x0. A scalar gives all its entries."""
    given = as_numbers(value, name)
    array = given.repeat(size) if given.ndim == 0 else given
    if not (_fits(array, 1, stack) and array.shape[-1] == size):
        by_step = _by_step(name, given, size, 1) if name in ("c", "d") else ""
        raise wrong_shape(
            name, given, f"a scalar, ({size},)" + f" or (..., {size})" * stack + by_step
        )
    return _finite_copy(array, name)


def expand(given: Array, name: str, size: int, stack: bool) -> Array:
    """A covariance's shorthand: a scalar times the identity, or a diagonal."""
    if given.ndim == 0 or given.shape == (size,):
        if size * size > SMALL_COPY:
            remedy = "if H has a row for each step, give it as H[:, None, :]"
            memory.require(
                2 * size * size * REAL.itemsize,
                f"{name}, of {size} by {size},",
                (lambda room: remedy) if name == "R" else None,
            )
        array = np.zeros((size, size), common_type(given))
        array.flat[:: size + 1] = owned(given, array.dtype, name)
        return array
    if not (_fits(given, 2, stack) and given.shape[-2:] == (size, size)):
        fits = f"a scalar, ({size},) or {_stacked(f'{size}, {size}', stack)}"
        by_step = _by_step(name, given, size, 2) if stack and name in ("Q", "R") else ""
        raise wrong_shape(name, given, fits + by_step)
    return owned(given, common_type(given), name)


def read_covariance(value: Numbers, name: str, size: int, *, stack: bool = False) -> Array:
    given = as_numbers(value, name)
    return check_covariance(expand(given, name, size, stack), name, given.dtype)


def check_covariance(array: Array, name: str, source: np.dtype[Any]) -> Array:
    """Makes a contiguous array symmetric in place, or says why it is no covariance. `source` is the
    dtype that the user gave, which sets how much rounding to allow."""
    backend = backends.fastest()
    flaw = backend.symmetrize(array, COVARIANCE_ROUNDING)
    if flaw is not None and source.char in "efF":  # Half or single precision.
        flaw = backend.symmetrize(array, COVARIANCE_ROUNDING_SINGLE)
        if flaw is None:
            # It is semidefinite only to single precision; going through a root makes it exactly so.
            factor = roots(array)
            return check_covariance(factor @ adjoint(factor), name, array.dtype)
    if flaw is None:
        return array
    check_finite(array, name)
    place = np.unravel_index(flaw[0], array.shape[:-2])
    matrix = array[place]
    if flaw[1] == _types.ASYMMETRIC:
        scale = np.sqrt(np.abs(matrix.diagonal()))
        excess = np.abs(matrix - adjoint(matrix)) - COVARIANCE_ROUNDING * np.outer(scale, scale)
        i, j = np.unravel_index(np.argmax(excess), excess.shape)
        if i == j:
            raise ModelError(f"the variance {at(name, (*place, i, i))} is {matrix[i, i]}, not real")
        raise ModelError(
            f"{at(name, place)} is not symmetric: {at(name, (*place, i, j))} is {matrix[i, j]} but "
            f"{at(name, (*place, j, i))} is {matrix[j, i]}; a covariance equals its conjugate "
            "transpose"
        )
    i = np.argmin(matrix.diagonal().real)
    if matrix[i, i].real < 0:
        why = f"the variance {at(name, (*place, i, i))} is {matrix[i, i]}"
    else:
        why = "some combination has a negative variance, so its correlations are too large"
    raise ModelError(f"{at(name, place)} is not positive semidefinite: {why}")


def check_correlation(Q: Array, S: Array, R: Array, name: str = "S") -> None:
    joint = joint_noise(Q, S, R)
    if (flaw := backends.fastest().symmetrize(joint, COVARIANCE_ROUNDING)) is not None:
        place = np.unravel_index(flaw[0], joint.shape[:-2])
        raise ModelError(
            f"{at(name, place)} is too large for Q and R: [[Q, {name}], [{name}', R]] is not "
            "positive semidefinite"
        )
