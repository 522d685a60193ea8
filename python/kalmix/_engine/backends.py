"""Chooses between the compiled modules and the reference."""

from __future__ import annotations

import functools
import importlib
import math
import os
import warnings
from typing import TYPE_CHECKING, Any, cast

from kalmix._engine import cgroups
from kalmix._errors import ModelError

if TYPE_CHECKING:
    from kalmix._core import Backend


def _load_native() -> tuple[Any, str]:
    """The best module for this processor and its name, or None and what went wrong."""
    wanted = os.environ.get("KALMIX_ISA") or "auto"
    if wanted not in ("auto", "portable"):
        warnings.warn(f"KALMIX_ISA={wanted!r} is ignored: use 'portable'", RuntimeWarning, 2)
    try:
        portable = importlib.import_module("kalmix._core.portable")
    except ImportError as error:
        return None, str(error)
    if wanted != "portable" and portable.has_avx2():
        try:
            return importlib.import_module("kalmix._core.avx2"), "avx2"
        except ImportError:
            pass  # Not every compiler builds it.
    return portable, "portable"


native, native_note = _load_native()
if native is None:
    warnings.warn(
        f"kalmix's compiled extension cannot be imported ({native_note}); using the NumPy "
        "reference, which is hundreds of times slower. Reinstall kalmix to build it.",
        RuntimeWarning,
        stacklevel=2,
    )


@functools.cache
def _reference() -> Backend:
    """Loaded on first use, which keeps `import kalmix` light."""
    from kalmix.reference import _entry

    return cast("Backend", _entry)


def choose(name: str | None = None) -> tuple[Backend, str]:
    """The backend of that name, or the default, and its name."""
    # A miss in os.environ takes as long as a live step.
    if name is None and native is not None and not native.is_backend_set():
        return native, "native"
    asked = name if name is not None else os.environ.get("KALMIX_BACKEND")
    if asked is None or (name is None and asked == ""):
        asked = "reference" if native is None else "native"
    if isinstance(asked, str):
        if asked == "native" and native is not None:
            return native, asked
        if asked == "reference" or (asked == "native" and name is None):
            return _reference(), "reference"
        if asked == "native":
            raise ModelError(f"backend='native' is not available ({native_note}); reinstall kalmix")
    source = "KALMIX_BACKEND" if name is None else "backend"
    raise ModelError(f"{source} must be 'native' or 'reference', not {asked!r}")


def fastest() -> Backend:
    """The compiled backend if there is one. It checks input, on which the two cannot differ."""
    return _reference() if native is None else cast("Backend", native)


def default_workers() -> int:
    """The processors that this process may use and has time on, and no more than
    OMP_NUM_THREADS."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = math.ceil(min(count or 1, cgroups.cpu_quota()))
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(count, int(limit)) if limit.isdecimal() and int(limit) > 0 else count
