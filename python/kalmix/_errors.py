"""The exceptions, and the words for each way in which a step can fail."""

from __future__ import annotations

import importlib
import sys
import warnings
from types import ModuleType

from numpy.linalg import LinAlgError

from kalmix import _types


class ModelError(ValueError):
    """The input is wrong. The message names the argument, the place and the remedy."""


class TooLargeError(ModelError, MemoryError):
    """The result would not fit in memory. Nothing has been computed."""


class NumericalError(LinAlgError):
    """A computation cannot go on."""


class NoSteadyStateError(NumericalError):
    """A Riccati or Lyapunov equation has no stabilising solution."""


class ConvergenceWarning(RuntimeWarning):
    """A fit stopped before it reached an optimum."""


class DataWarning(UserWarning):
    """The data can be read in two ways. The message names the first place, and the remedy."""


def warn(message: str, category: type[Warning]) -> None:
    """Warns at the first frame outside kalmix."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("kalmix."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)


def warn_of_data(message: str) -> None:
    warn(message, DataWarning)


def step_error(status: int, place: str, form: str) -> Exception:
    """The exception for a status of a backend; `place` reads like "step 3, component 0"."""
    if status == _types.INVALID_INPUT:
        return ModelError(f"z is infinite at {place}; use NaN for a missing value")
    if status == _types.SINGULAR:
        return ModelError(
            f"form='information' cannot take this model: at {place}, R or the state's covariance "
            "is singular and has no inverse; use form='sqrt', 'covariance' or 'auto'"
        )
    if status == _types.OVERFLOW:
        return NumericalError(
            f"overflow at {place}: a mean, a variance or the likelihood is no longer finite; "
            "look for a huge measurement or an unstable state that no measurement sees, or rescale "
            "the units"
        )
    if status == _types.CONTRADICTION:
        hint = "" if form in ("auto", "sqrt") else ", or try form='sqrt' if that is only rounding"
        return NumericalError(
            f"at {place} the measurement has zero innovation variance but disagrees with the "
            f"prediction; give R or Q some variance{hint}"
        )
    return NumericalError(
        f"form={form!r} has lost its digits at {place}: an innovation variance came out "
        "negative; use form='sqrt' or 'auto'"
    )


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}, which is in kalmix's {extra!r} extra: pip install {package}"
        ) from error
