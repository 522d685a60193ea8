"""Fast, numerically careful Kalman filtering.

The public names are those in ``__all__`` here, in `kalmix.models` and in `kalmix.plots`.
"""

from kalmix import models, plots
from kalmix._backend import get_include, show_config
from kalmix._bank import FilterBank
from kalmix._bucy import BucyResult, ContinuousSteadyState
from kalmix._continuous import ContinuousModel
from kalmix._cross_check import CrossCheck, cross_check
from kalmix._diagnostics import ChiSquare, Diagnostics, Statistic
from kalmix._errors import (
    ConvergenceWarning,
    ModelError,
    NoSteadyStateError,
    NumericalError,
    TooLargeError,
)
from kalmix._extended import ExtendedKalmanFilter
from kalmix._fit import Fit, fit
from kalmix._fixed_lag import FixedLagSmoother
from kalmix._forecast import Forecast
from kalmix._lyapunov import dlyap, lyap
from kalmix._model import Model
from kalmix._result import Result
from kalmix._riccati import dlqr, lqr, solve_care, solve_dare
from kalmix._steady import Covariances, SteadyState
from kalmix._stream import KalmanFilter
from kalmix._structure import is_controllable, is_detectable, is_observable, is_stabilizable

__version__ = "0.1.0"

__all__ = [
    "BucyResult",
    "ChiSquare",
    "ContinuousModel",
    "ContinuousSteadyState",
    "ConvergenceWarning",
    "Covariances",
    "CrossCheck",
    "Diagnostics",
    "ExtendedKalmanFilter",
    "FilterBank",
    "Fit",
    "FixedLagSmoother",
    "Forecast",
    "KalmanFilter",
    "Model",
    "ModelError",
    "NoSteadyStateError",
    "NumericalError",
    "Result",
    "Statistic",
    "SteadyState",
    "TooLargeError",
    "cross_check",
    "dlqr",
    "dlyap",
    "fit",
    "get_include",
    "is_controllable",
    "is_detectable",
    "is_observable",
    "is_stabilizable",
    "lqr",
    "lyap",
    "models",
    "plots",
    "show_config",
    "solve_care",
    "solve_dare",
]
