"""What the series loop, the stream and the bank all do with a form."""

from __future__ import annotations

import copy

import numpy as np

from kalmix import _types
from kalmix._types import Array
from kalmix.reference._algebra import clean_product, ct, hermitian, root, variances
from kalmix.reference._forms import PLAIN_FORMS, Form, Updated
from kalmix.reference._square_root import SquareRoot
from kalmix.reference._step import Slots, StepError

# Two unknown things whose directions agree to no more than this are taken as unrelated.
_UNRELATED = 1e-11


def start(
    code: int, x: Array, spread: Array, rooted: bool, unknown: Array | None, rounding: Array | None
) -> Form:
    """A diffuse start needs the square-root form, whatever was asked for."""
    form: Form
    if code == _types.SQRT or (unknown is not None and unknown.any()):
        form = SquareRoot(x, spread if rooted else root(spread), unknown)
    else:
        form = PLAIN_FORMS[code](x, hermitian(spread @ ct(spread)) if rooted else spread)
    if rounding is not None:
        floor, form.extent = rounding.real
        form.floor = np.maximum(floor, (floor > 0) * form.resolution * variances(form.moments()[1]))
    return form


def settled(form: Form, code: int) -> Form:
    """The form that was asked for, once nothing is diffuse."""
    if isinstance(form, SquareRoot) and code in PLAIN_FORMS and not form.diffuse:
        return start(code, *form.moments(), False, None, form.rounding())
    return form


def gated_update(form: Form, slots: Slots, gate: float) -> tuple[Form, Updated, bool]:
    """The form after the update, what the update was, and whether the gate turned it away."""
    updated = copy.copy(form)
    unused = np.zeros((len(form.x), slots.mix.shape[1]))
    try:
        result = updated.update(slots)
    except StepError as error:
        if not (gate and error.status == _types.CONTRADICTION):
            raise
        result = Updated(0.0, np.inf, unused)
    if gate and result.nis > gate:
        return form, Updated(0.0, result.nis, unused), True
    return updated, result if len(slots.z) else result._replace(nis=np.nan), False


def with_infinities(cov: Array, left: Array, right: Array) -> Array:
    """The covariance of two things that are free along these columns."""
    if not left.size:
        return cov
    free = clean_product(left, ct(right), _UNRELATED)
    return np.where(free != 0, np.copysign(np.inf, free.real), cov)


def full_cov(form: Form) -> Array:
    free = form.directions()
    return with_infinities(form.moments()[1], free, free)


def prediction(form: Form, z: Array, H: Array, R: Array, d: Array | None) -> tuple[Array, Array]:
    """The innovation and its covariance."""
    seen = form.directions(H)
    cov = with_infinities(hermitian(form.measured_cov(H) + R), seen, seen)
    return z - H @ form.moments()[0] - (0 if d is None else d), cov
