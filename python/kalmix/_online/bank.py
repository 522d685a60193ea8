"""Many live tracks in one object."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from kalmix import _types
from kalmix._continuous.discretize import transitions
from kalmix._continuous.model import ContinuousModel
from kalmix._engine import backends
from kalmix._engine.arrays import REAL, frozen
from kalmix._engine.problem import Problem
from kalmix._errors import ModelError, step_error
from kalmix._input.convert import as_numbers, check_finite, finite
from kalmix._input.data import control_matrix
from kalmix._input.matrices import read_square, read_vector, wrong_shape
from kalmix._input.options import gate_value
from kalmix._input.system import system_of
from kalmix._input.times import read_dt
from kalmix._model import Model
from kalmix._online.bank_arguments import (
    read_components,
    read_covariances,
    read_measurements,
    read_noise,
    rows_of,
)
from kalmix._online.habits import state_copy
from kalmix._stored import Stored
from kalmix._types import Array, Numbers

_PER_TRACK = ("ids", "mean", "cov", "Q", "R", "roots")
# A track whose covariance would lose digits runs in square-root form. Its entry of "roots" has the
# n rows of the root and these more: the two of `Start.rounding`, and one that begins with 1 while
# the entry is in use.
_ROWS_AFTER_ROOT = 3


def _check(outcome: tuple[int, int, int], ids: Array) -> None:
    status, k, component = outcome
    if status:
        raise step_error(
            status,
            f"track {ids[k]}" + (f", component {component}" if component >= 0 else ""),
            "auto",
        )


class FilterBank(Stored, kind="FilterBank"):
    """Kalman filters for many targets that move by one model. Each call handles all its tracks.

    A track has a whole-number id that is never used again. Row k of `mean`, `cov` and `distances`
    belongs to ``ids[k]``. A call that raises leaves the bank as it was.

    Parameters
    ----------
    model : Model or ContinuousModel
        Real and constant, with no S.
    backend : {"native", "reference"}, optional

    Examples
    --------
    >>> bank = km.FilterBank(km.Model(F=1, H=1, Q=1, R=2, P0=1))
    >>> bank.add([[0.0], [10.0]])
    array([0, 1])
    >>> bank.predict()
    >>> bank.distances([[12.0], [2.0]])
    array([[6., 1.],
           [1., 4.]])
    >>> bank.update([1], [[12.0]])
    array([ True])
    >>> bank.mean.ravel()
    array([ 0., 11.])
    """

    __slots__ = (
        "_backend",
        "_engine",
        "_fields",
        "_lock",
        "_matrices",
        "_model",
        "_next_id",
        "_tracks",
    )

    def __init__(self, model: Model | ContinuousModel, *, backend: str | None = None) -> None:
        system = model._rates if isinstance(model, ContinuousModel) else system_of(model)
        self._matrices = own = system.for_stream("a bank takes one constant model")
        if own.S is not None or own.F.dtype != REAL:
            raise ModelError(
                "a bank takes a real model with no S; use a KalmanFilter for each track"
            )
        self._engine, self._backend = backends.choose(backend)
        self._model, self._lock, self._next_id = model, threading.Lock(), 0
        n, no_data = model.n_states, np.zeros((1, len(own.H)))
        self._fields = Problem(0, 1, no_data, *own, None, no_data, no_data)._asdict()
        # Q, R and the roots are None unless some track has its own. No array is changed in place.
        self._tracks: dict[str, Any] = {
            "ids": np.empty(0, np.int64),
            "mean": np.empty((0, n)),
            "cov": np.empty((0, n, n)),
            "Q": None,
            "R": None,
            "roots": None,
        }

    @property
    def model(self) -> Model | ContinuousModel:
        return self._model

    @property
    def ids(self) -> Array:
        """The live tracks' ids, in rising order, ``(K,)``."""
        return frozen(self._tracks["ids"])

    @property
    def mean(self) -> Array:
        """``(K, n)``, a read-only copy, which can be assigned."""
        return state_copy(self._tracks["mean"])

    @mean.setter
    def mean(self, value: Numbers) -> None:
        with self._lock:
            mean, roots = finite(value, "mean", real=True), self._tracks["roots"]
            if mean.shape != self._tracks["mean"].shape:
                raise wrong_shape(
                    "mean", mean, f"{self._tracks['mean'].shape}, a row for each track"
                )
            if roots is not None:
                roots = roots.copy()
                roots[:, -2] = 0  # The old means' largest sizes.
            self._tracks = {**self._tracks, "mean": mean, "roots": roots}

    @property
    def cov(self) -> Array:
        """``(K, n, n)``, in the same way. One matrix stands for all."""
        return state_copy(self._tracks["cov"])

    @cov.setter
    def cov(self, value: Numbers) -> None:
        with self._lock:
            old, roots = self._tracks["cov"], self._tracks["roots"]
            cov = np.array(
                np.broadcast_to(
                    read_covariances(as_numbers(value, "cov"), "cov", old.shape[-1], len(old)),
                    old.shape,
                ),
                order="C",
            )
            if roots is not None:  # A track that has not changed keeps its root.
                roots = roots * (cov == old).all(axis=(1, 2), keepdims=True)
            self._tracks = {**self._tracks, "cov": cov, "roots": roots}

    def __len__(self) -> int:
        return len(self._tracks["ids"])

    def add(
        self, mean: Numbers, cov: Numbers = None, *, Q: Numbers = None, R: Numbers = None
    ) -> Any:
        """Start one track, from a mean ``(n,)``, or several, ``(k, n)``, and return the ids.

        `cov`, `Q` and `R` are one matrix or k of them, and by default the model's P0, Q and R.
        """
        n = self._model.n_states
        given = finite(mean, "mean", real=True)
        means = read_vector(given, "mean", n, stack=True) if given.size else given.reshape(0, n)
        if means.ndim > 2:
            raise wrong_shape("mean", means, f"({n},) or (k, {n})")
        if cov is None and np.isinf(self._model.P0).any():
            raise ModelError("a track needs a finite covariance: pass cov, or give the model a P0")
        k = means.size // n
        new = {
            "mean": means.reshape(k, n),
            "roots": None,
            "cov": read_covariances(self._model.P0 if cov is None else cov, "cov", n, k),
        }
        for name, value in (("Q", Q), ("R", R)):
            new[name] = read_covariances(value, name, len(getattr(self._matrices, name)), k)
        with self._lock:
            new["ids"] = self._next_id + np.arange(k, dtype=np.int64)
            self._tracks = {name: self._joined(name, new[name], k) for name in _PER_TRACK}
            self._next_id += k
        return int(new["ids"][0]) if means.ndim == 1 else new["ids"]

    def remove(self, ids: Any) -> None:
        """End the tracks with these ids."""
        with self._lock:
            rows = rows_of(ids, self._tracks["ids"])
            self._tracks = {
                name: None if a is None else np.delete(a, rows, 0)
                for name, a in self._tracks.items()
            }

    def predict(
        self,
        u: Numbers = None,
        *,
        F: Numbers = None,
        Q: Numbers = None,
        Q_diag: Numbers = None,
        dt: Numbers = None,
    ) -> None:
        """Move every track one step ahead.

        `u` is ``(p,)`` or ``(K, p)``. `F`, and `Q` as one matrix or K, last for this call, and so
        does `Q_diag`, which is a row of variances or one for each track. A `ContinuousModel` needs
        `dt`, one time step or K.
        """
        own = self._matrices
        with self._lock:
            tracks, k = self._tracks, len(self)
            changes = {
                "Q": read_noise(Q, Q_diag, "Q", tracks["Q"], own.Q, k),
                "predict_first": True,
            }
            if dt is not None or isinstance(self._model, ContinuousModel):
                changes |= self._over(dt, k, Q is None and Q_diag is None and tracks["Q"] is None)
            if F is not None:
                changes["F"] = read_square(finite(F, "F", real=True), "F", len(own.F))
            if u is not None:
                p, u = control_matrix(own.B).shape[1], np.atleast_1d(finite(u, "u", real=True))
                if u.shape not in ((p,), (k, p)):
                    raise wrong_shape("u", u, f"({p},) or ({k}, {p})")
                changes["u"] = u[..., None, :]
            problem = self._problem(k, tracks, changes)

            def run(roots: Array | None) -> tuple[Any, Array, Array]:
                mean, cov = np.empty(tracks["mean"].shape), np.empty(tracks["cov"].shape)
                return self._engine.predict_bank(problem, mean, cov, roots), mean, cov

            self._step(tracks["ids"], run)

    def update(
        self,
        ids: Any,
        z: Numbers,
        *,
        R: Numbers = None,
        gate: float | None = None,
        R_diag: Numbers = None,
    ) -> Array:
        """Give row j of `z`, ``(k, m)``, to track ``ids[j]``, and return whether each was used.

        NaN is a missing component. `R`, one matrix or k, lasts for this call, and so does `R_diag`.
        A measurement whose NIS, the square of its distance, is above `gate` is turned away.
        """
        with self._lock:
            tracks, rows = self._tracks, rows_of(ids, self._tracks["ids"])
            k = len(rows)
            if np.count_nonzero(np.bincount(rows)) < k:
                raise ModelError(
                    "ids names a track twice; give it its second measurement in another call"
                )
            z = read_measurements(z, "z", len(self._matrices.H))
            if len(z) != k:
                raise ModelError(f"z has {len(z)} rows for {k} ids")
            own_R = None if tracks["R"] is None else tracks["R"][rows]
            changes = {
                "z": z[:, None],
                "R": read_noise(R, R_diag, "R", own_R, self._matrices.R, k),
                "gate": gate_value(gate),
            }
            problem = self._problem(k, tracks, changes)
            unused = np.empty(k, bool)

            def run(roots: Array | None) -> tuple[Any, Array, Array]:
                mean, cov = tracks["mean"].copy(), tracks["cov"].copy()
                return self._engine.update_bank(problem, rows, mean, cov, roots, unused), mean, cov

            self._step(tracks["ids"][rows], run)
        return ~unused

    def distances(
        self,
        detections: Numbers,
        *,
        R: Numbers = None,
        squared: bool = False,
        R_diag: Numbers = None,
        components: Any = None,
    ) -> Array:
        """The Mahalanobis distance from each track to each detection ``(D, m)``, as ``(K, D)``.

        `R` and `R_diag` are for the whole measurement, and for each track. `components` lists the
        entries that count, such as a box's position. Detections with fewer than m columns are
        taken to hold just those, in that order.
        """
        tracks, H, d = self._tracks, self._matrices.H, self._matrices.d
        changes: dict[str, Any] = {
            "R": read_noise(R, R_diag, "R", tracks["R"], self._matrices.R, len(tracks["ids"]))
        }
        given = as_numbers(detections, "detections")
        if components is not None:
            used = read_components(components, len(H))
            given = (
                given[..., used]
                if given.shape[-1:] == (len(H),) and (given.ndim > 1 or len(used) > 1)
                else given
            )
            H, R = H[used], np.ascontiguousarray(changes["R"][..., used[:, None], used])
            changes = {"H": H, "R": R, "d": None if d is None else d[used]}
            changes["z"] = np.zeros((1, len(H)))
        z = check_finite(read_measurements(given, "detections", len(H)), "detections")
        problem = self._problem(len(tracks["ids"]), tracks, changes)
        return self._engine.bank_distances(problem, tracks["roots"], z, bool(squared))

    def __repr__(self) -> str:
        return (
            f"<FilterBank: {len(self)} tracks of {self._model.n_states} states ({self._backend})>"
        )

    def _step(self, ids: Array, run: Callable[[Array | None], tuple[Any, Array, Array]]) -> None:
        """Runs a step, again with roots if a track turns out to need one, and keeps the result.

        `run` changes the roots in place, and gives an outcome, the means and the covariances.
        """
        roots = self._tracks["roots"]
        outcome, mean, cov = run(roots := None if roots is None else roots.copy())
        if outcome[0] == _types.IMPRECISE and roots is None:
            outcome, mean, cov = run(
                roots := np.zeros((len(mean), mean.shape[1] + _ROWS_AFTER_ROOT, mean.shape[1]))
            )
        _check(outcome, ids)
        roots = roots if roots is not None and roots[:, -1, 0].any() else None
        self._tracks = {**self._tracks, "mean": mean, "cov": cov, "roots": roots}

    def _problem(self, series: int, tracks: dict[str, Any], changes: dict[str, Any]) -> Problem:
        """One step, in which each track is a series that starts at its present state."""
        fields = self._fields | changes
        fields["series"], fields["x0"], fields["P0"] = series, tracks["mean"], tracks["cov"]
        return Problem._make(fields.values())

    def _over(self, dt: Numbers, k: int, with_noise: bool) -> dict[str, Any]:
        """The matrices of a time step, with a time axis."""
        if dt is None or not isinstance(self._model, ContinuousModel):
            raise ModelError("predict needs dt if the bank has a ContinuousModel, and only then")
        if (steps := read_dt(dt)).shape not in ((), (k,), (k, 1)):
            raise wrong_shape("dt", steps, f"a scalar or ({k},)")
        F, Q, B = (
            None if a is None else np.ascontiguousarray(a)
            for a in transitions(self._model, steps.reshape(-1, 1), self._backend)
        )
        return {"F": F, "Q": Q, "B": B} if with_noise else {"F": F, "B": B}

    def _joined(self, name: str, new: Array | None, k: int) -> Array | None:
        """One of the tracks' arrays, with k new tracks added. None stands for the default."""
        old: Any = self._tracks[name]
        if old is None and new is None:
            return None
        default: Any = (
            np.zeros(old.shape[1:]) if name == "roots" else getattr(self._matrices, name, None)
        )
        if old is None:
            old = np.broadcast_to(default, (len(self), *default.shape))
        added = default if new is None else new
        return np.ascontiguousarray(
            np.concatenate([old, np.broadcast_to(added, (k, *old.shape[1:]))])
        )

    def _state(self) -> dict[str, Any]:
        return {
            "model": self._model,
            "reference": self._backend == "reference",
            "next_id": self._next_id,
            "ids": self._tracks["ids"],
            "mean": self._tracks["mean"],
            "cov": self._tracks["cov"],
            "Q": self._tracks["Q"],
            "R": self._tracks["R"],
            "roots": self._tracks["roots"],
        }

    def _restore(self, state: dict[str, Any]) -> None:
        FilterBank.__init__(
            self, state["model"], backend="reference" if state["reference"] else None
        )
        self._tracks, self._next_id = {name: state[name] for name in _PER_TRACK}, state["next_id"]
