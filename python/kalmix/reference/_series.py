"""The loop over series and over time."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from kalmix import _types
from kalmix._engine.problem import Problem
from kalmix._types import Array
from kalmix.reference import _filter
from kalmix.reference import _tolerances as tol
from kalmix.reference._algebra import root, variances
from kalmix.reference._flow import discretized
from kalmix.reference._forms import Covariance
from kalmix.reference._gradient import gradient
from kalmix.reference._inputs import Series
from kalmix.reference._smoother import Step, sample_backward, smooth_rts, smooth_square_root
from kalmix.reference._square_root import SquareRoot
from kalmix.reference._status import StepError
from kalmix.reference._update import Form


class KeepApart(NamedTuple):
    """For how long the square-root filter keeps the start in u, apart from its root L.

    The smoother's error is the rounding of L. So if the start puts a variance into L that later
    data shrink enormously, the early steps are smoothed to few digits. If a diffuse start does, its
    mean is as large, and the filter loses digits too. The forward pass notices this, and returns a
    longer `KeepApart` with which to run it again.
    """

    until: int = 0  # The first step at which u may be collapsed.
    may_extend: bool = True


def run(problem: Problem, job: int, form: int, outputs: dict[str, Array], workers: int) -> None:
    if problem.clock is not None:
        problem = discretized(problem, problem.clock)
    for index in range(problem.series):
        # An output that the series share is written by each, with the same numbers.
        out = {name: array[index % len(array), ...] for name, array in outputs.items()}
        with np.errstate(all="ignore"):
            series = Series(problem, index)
            out["report"][:] = _solve(series, job, form, out)
            if job == _types.GRADIENT and not out["report"][0]:
                gradient(series, out)


def _solve(series: Series, job: int, form: int, out: dict[str, Array]) -> tuple[int, int, int, int]:
    """Fills the outputs. Returns the status, the step and component at fault, and the form used.

    To filter from a finite covariance, `auto` tries the covariance form, and starts again in
    square-root form if that fails. For anything else it takes the square-root form at once.
    """
    goes_back = job in (_types.SMOOTH, _types.SAMPLE)
    diffuse, is_root = series.diffuse is not None, series.problem.is_root
    needs_root = (goes_back or diffuse or is_root) if form == _types.AUTO else goes_back and diffuse
    tries = [_types.SQRT] if needs_root else [form]
    if tries == [_types.AUTO]:
        tries = [_types.COVARIANCE, _types.SQRT]
    for code in tries:
        reported_form = code if form == _types.AUTO else form
        try:
            outcome: list[Step] | KeepApart = KeepApart()
            while isinstance(outcome, KeepApart):
                outcome = _forward(series, code, code != tries[-1], goes_back, outcome, out)
            if goes_back:
                _backward(series, job, outcome, out)
        except StepError as error:
            report = error.status, error.step, error.component, reported_form
        else:
            return _types.OK, -1, -1, reported_form
    return report


def put(out: dict[str, Array], t: Any, **values: Any) -> None:
    """Writes those of the values that were asked for."""
    for name, value in values.items():
        if name in out and value is not None:
            out[name][t] = value


def _forward(
    series: Series,
    code: int,
    guarded: bool,
    goes_back: bool,
    apart: KeepApart,
    out: dict[str, Array],
) -> list[Step] | KeepApart:
    """The filter. Returns the steps that a backward pass needs, or a request to run again."""
    problem, steps, loglik, rejected, t = series.problem, [], 0.0, False, 0
    try:
        form = _filter.start(
            code, series.x0, series.P0, problem.is_root, series.diffuse, series.rounding
        )
        form.guarded = guarded
        from_start = None  # The largest variances that the start has put into L.
        if apart.may_extend and isinstance(form, SquareRoot):
            if goes_back and apart.until:
                form.augment_with_prior()
            from_start = form.conditional_variances() * goes_back
        for t in range(problem.steps):
            if isinstance(form, SquareRoot):
                form.keeps_apart = t < apart.until
                if goes_back:
                    form.begin_link()
            transition = None
            if t > 0 or problem.predict_first:
                transition = series.transition(t - 1, not rejected)
                form.predict(transition)
            if t == 0 and problem.filtered_start:
                continue
            observations = series.observations(t)
            if "innovation" in out or "innovation_cov" in out:
                innovation, innovation_cov = _filter.innovation(form, *series.measurement(t))
                put(out, t, innovation=innovation, innovation_cov=innovation_cov)
            if "predicted_mean" in out or "predicted_cov" in out:
                put(out, t, predicted_mean=form.moments()[0], predicted_cov=_filter.full_cov(form))
            form, update, rejected = _filter.gated_update(form, observations, problem.gate)
            loglik += update.loglik
            cov = _filter.full_cov(form)
            put(out, t, mean=form.moments()[0], cov=cov, std=np.sqrt(variances(cov)))
            put(out, t, gain=update.gain, nis=update.nis, rejected=rejected)
            if from_start is not None and isinstance(form, SquareRoot):
                if form.collapsed:
                    from_start = np.maximum(from_start, form.conditional_variances())
                if (again := _run_again(form, t, apart, from_start, cov)) is not None:
                    return again
            if goes_back:
                steps.append(Step(copy.copy(form), transition))
            form = _filter.to_requested_form(form, code)
        if isinstance(form, Covariance):
            form.check_conditioning()  # A later piece goes on from a root of this P.
    except StepError as error:
        error.step = t
        raise
    if isinstance(form, SquareRoot) and series.diffuse is None and form.is_diffuse:
        # What goes on from a finite prior expects no part of it to be apart.
        form = copy.copy(form)
        form.collapse()
    rounding = [form.variance_floor, form.largest_mean]
    put(out, ..., loglik=loglik, end_rounding=rounding, **_end_state(form))
    return steps


def _run_again(
    form: SquareRoot, t: int, apart: KeepApart, from_start: Array, cov: Array
) -> KeepApart | None:
    """How to run the filter again, if step t has shown that `apart` will not do."""
    if form.singular:
        # Exact observations that repeat each other are recognised by `variance_floor`, which
        # covers L but not u. It is then safer not to keep the start apart at all.
        return KeepApart(may_extend=False) if apart.until else None
    shrunk = from_start > tol.MOST_SHRINKING * (variances(cov) + form.driving_noise)
    if t >= apart.until and shrunk.any():
        return KeepApart(until=2 * t + tol.KEEP_APART_MARGIN)
    return None


def _end_state(form: Form) -> dict[str, Any]:
    if isinstance(form, SquareRoot):
        return {"end_mean": form.x, "end_root": form.L, "end_diffuse": form.packed_diffuse()}
    return {"end_mean": form.x, "end_root": root(form.moments()[1]), "end_diffuse": 0}


def _backward(series: Series, job: int, steps: list[Step], out: dict[str, Array]) -> None:
    times = reversed(range(len(steps)))
    if job == _types.SAMPLE:
        assert series.problem.noise is not None
        noise = series.problem.noise[series.index]
        for t, draws in zip(times, sample_backward(steps, noise), strict=True):
            out["draws"][t] = draws
        return
    smooth = smooth_square_root if isinstance(steps[0].form, SquareRoot) else smooth_rts
    total: Any = 0
    for t, (mean, cov, lag_cov) in zip(times, smooth(steps), strict=True):
        put(out, t, mean=mean, cov=cov, std=np.sqrt(variances(cov)), lag_cov=lag_cov)
        total = total + cov
    put(out, ..., cov_sum=total)
