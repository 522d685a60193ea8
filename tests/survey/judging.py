"""Which routes fail on a case.

A route passes with an error of 1e-4, in standard deviations for a mean. Where changing the inputs
in their last digit moves the true answer by more than 1e-6, the limit is 100 times that move.
"""

import multiprocessing
from functools import partial
from typing import NamedTuple

import numpy as np

from .drawing import symmetric
from .families import draw
from .oracle import answer
from .routes import NOISES, ROUTES
from .yardstick import Yardstick, worst

TOLERANCE = 1e-4
PATIENCE = 300  # Seconds for one case.


class Verdict(NamedTuple):
    failed: dict  # Routes, each with its error or with what it raised.
    excused: dict  # Routes that pass only because the answer is sensitive, with their errors.


def describe(outcomes):
    """One of a verdict's dictionaries on one line."""
    return " ".join(
        f"{route}={what if isinstance(what, str) else f'{what:.0e}'}"
        for route, what in outcomes.items()
    )


def nudged(case):
    """The inputs, changed in their last digit. Short binary fractions are exact, and stay."""
    rng, result = np.random.default_rng(0), {}
    for name, a in case.items():
        change = rng.uniform(-4e-16, 4e-16, a.shape)
        if name in NOISES:
            change = symmetric(change)
        result[name] = np.where(a * 1024 == np.round(a * 1024), a, a * (1 + change))
    return result


@np.errstate(all="ignore")
def judge(case, routes=tuple(ROUTES), *, want=None, cache=None):
    """The verdict on those of the routes that apply. `want` is the oracle's answer, if it is at
    hand, and `cache` a folder in which to remember answers."""
    error, failed, excused = Yardstick(case, want or answer(case, cache)), {}, {}
    for name in routes:
        if ROUTES[name].applies(case):
            try:
                size = ROUTES[name].run(case, error)
            except Exception as refusal:
                failed[name] = type(refusal).__name__
            else:
                if not size <= TOLERANCE:
                    failed[name] = np.inf if np.isnan(size) else float(size)
    if inexact := [name for name, what in failed.items() if not isinstance(what, str)]:
        other = answer(nudged(case), cache)
        move = error.answer(other)
        for name in inexact:
            matrix = ROUTES[name].gradient_in
            own_move = error.gradient(matrix, other.gradient[matrix]) if matrix else 0
            if failed[name] <= 100 * worst(move, own_move):
                excused[name] = failed.pop(name)
    return Verdict(failed, excused)


def send(pipe, job):
    pipe.send(job())


def apart(job):
    """The verdict `job()`, from a process of its own, so that a crash or a hang is one failure."""
    forks = "fork" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("fork" if forks else "spawn")
    receiver, sender = context.Pipe(False)
    with receiver, sender:
        child = context.Process(target=send, args=(sender, job))
        child.start()
        child.join(PATIENCE)
        code = child.exitcode
        child.kill()
        child.join()
        if code == 0:
            return receiver.recv()
    return Verdict({"process": "timeout" if code is None else f"exit({code})"}, {})


def draw_and_judge(family, seed, routes, cache):
    return judge(draw(family, seed), routes, cache=cache)


def survey(family, seed, routes, cache):
    """The verdict on one case, which is drawn apart as well, since drawing runs kalmix too."""
    return apart(partial(draw_and_judge, family, seed, routes, cache))
