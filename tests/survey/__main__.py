"""The long survey. It prints a line for each case that fails and a total, and exits with 1 if
any does. From the project's root:

    python -m tests.survey --seeds 0:100 --jobs 4
    python -m tests.survey arima sizes --skip 'reference*'
    python -m tests.survey gnss --seeds 7:8 --routes 'stream*,bank'
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatchcase
from functools import partial
from itertools import product
from pathlib import Path

from .families import FAMILIES
from .judging import describe, survey
from .routes import ROUTES

CACHE = Path(__file__).parents[2] / "build" / "oracle"


def seed_range(text):
    first, end = map(int, text.split(":"))
    if not 0 <= first < end:
        raise argparse.ArgumentTypeError(f"{text} holds no seeds")
    return range(first, end)


def matching_routes(patterns):
    found = set()
    for pattern in patterns.split(","):
        if not (matches := {name for name in ROUTES if fnmatchcase(name, pattern)}):
            raise argparse.ArgumentTypeError(f"no route matches {pattern!r}")
        found |= matches
    return found


def read_options():
    parser = argparse.ArgumentParser(
        prog="python -m tests.survey",
        description=__doc__,
        epilog=f"families: {' '.join(FAMILIES)}\n\nroutes: {' '.join(ROUTES)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("families", nargs="*", metavar="FAMILY", default=list(FAMILIES), help="default: all")
    add("--seeds", type=seed_range, default="0:25", metavar="FIRST:END", help="default: 0:25")
    add("--routes", type=matching_routes, default="*", help="names or patterns, with commas")
    add("--skip", type=matching_routes, default=(), metavar="ROUTES", help="routes to leave out")
    add("--jobs", type=int, default=1, help="how many cases to run at once")
    add("--cache", type=Path, default=CACHE, help="for the oracle's answers; default: build/oracle")
    add("--excused", action="store_true", help="also list what passes only as it is sensitive")
    options = parser.parse_args()
    options.families = list(dict.fromkeys(options.families))
    options.routes = [name for name in ROUTES if name in options.routes - set(options.skip)]
    if unknown := [name for name in options.families if name not in FAMILIES]:
        parser.error(f"there is no family {unknown[0]!r}")
    if not options.routes:
        parser.error("no route is left")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    return options


def main():
    options, right, excused = read_options(), Counter(), 0
    cases = list(product(options.families, options.seeds))
    job = partial(survey, routes=options.routes, cache=options.cache)
    with ProcessPoolExecutor(options.jobs) as pool:
        verdicts = pool.map(job, *zip(*cases, strict=True))
        for (family, seed), verdict in zip(cases, verdicts, strict=True):
            right[family] += not verdict.failed
            excused += bool(verdict.excused and not verdict.failed)
            if verdict.failed:
                print(family, seed, describe(verdict.failed), flush=True)
            if verdict.excused and options.excused:
                print(family, seed, "excused:", describe(verdict.excused), flush=True)
    by_family = ", ".join(f"{family} {count}" for family, count in right.items())
    print(f"{right.total()} of {len(cases)} right ({excused} within the wider limit): {by_family}")
    return int(right.total() < len(cases))


if __name__ == "__main__":
    sys.exit(main())
