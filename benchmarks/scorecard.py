"""Measure skqle beside its peers, and write the tables into doc/benchmarks.md.

A section is a module in studies/. To add a study, write a function there that returns a table,
decorate it with `@study`, and put `<!-- its_name -->` and `<!-- end -->` on two lines of the page.
"""

# ruff: noqa: E402
import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"  # before NumPy is imported

import argparse
import importlib
import pkgutil
import re
import sys
import traceback
from collections import Counter
from pathlib import Path

from harness import RUN, STUDIES, NoData

HERE = Path(__file__).parent
PAGE = HERE.parent / "doc" / "benchmarks.md"


def markdown(rows):
    columns = list(dict.fromkeys(column for cells in rows.values() for column in cells))
    lines = [["", *columns], ["---"] * (len(columns) + 1)]
    lines += [[name, *(cells.get(c, "") for c in columns)] for name, cells in rows.items()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def notes():
    """What the table lacks: replicates, peers that are not installed, and fits that failed."""
    found = [f"From `--share {RUN.share:g}`."] if RUN.share != 1 and RUN.n_fits else []
    found += [f"`{module}` is not installed, and was skipped." for module in sorted(RUN.missing)]
    if RUN.failures:
        counts = Counter(failure.split(", seed")[0] for failure in RUN.failures)
        where = ", ".join(f"{name} ({n})" for name, n in counts.items())
        found.append(f"{counts.total()} of {RUN.n_fits} fits failed, and are left out: {where}.")
    return " ".join(found)


def between_markers(name):
    return re.compile(rf"(?<=<!-- {name} -->\n)(?:(?!<!--).)*(?=<!-- end -->)", re.DOTALL)


def write(name, table):
    page = PAGE.read_text("utf-8")
    start, end = between_markers(name).search(page).span()
    PAGE.write_text(f"{page[:start]}{table}\n{page[end:]}", "utf-8")


def section(name):
    return STUDIES[name].__module__.rpartition(".")[2]


def arguments():
    """The names of the studies to run, and whether to write them. It sets up `RUN`."""
    known = [*dict.fromkeys(map(section, STUDIES)), *STUDIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"sections or studies: {', '.join(known)}")
    parser.add_argument("--share", type=float, default=1.0, help="of the replicates to run")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; all cores by default")
    parser.add_argument("--data", type=Path, help="a folder with nist/*.dat and hare_lynx.csv")
    parser.add_argument("--save", type=Path, help="a folder that keeps each fit, to resume from")
    parser.add_argument("--no-write", action="store_true", help="only print the tables")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"unknown name {', '.join(unknown)}; choose from {', '.join(known)}")
    if not given.share > 0:
        parser.error("--share must be positive")
    names = [n for n in STUDIES if not given.names or {n, section(n)} & set(given.names)]
    for name in [] if given.no_write else names:
        if not between_markers(name).search(PAGE.read_text("utf-8")):
            parser.error(f"{PAGE} needs the lines <!-- {name} --> and <!-- end -->")
    RUN.share, RUN.jobs, RUN.data, RUN.saved = given.share, given.jobs, given.data, given.save
    return names, not given.no_write


def main():
    for module in pkgutil.iter_modules([str(HERE / "studies")]):
        importlib.import_module(f"studies.{module.name}")
    names, writes = arguments()
    broken, seconds = [], 0.0
    for name in names:
        RUN.start_study()
        try:
            table = f"{markdown(STUDIES[name]())}\n\n{notes()}".strip()
        except NoData as reason:
            print(f"## {name}: skipped, as {reason}\n")
            continue
        except Exception:
            traceback.print_exc()
            broken.append(name)
            continue
        seconds += RUN.seconds
        print(f"## {name}: {RUN.n_fits} fits, {RUN.seconds:.0f} CPU seconds\n\n{table}\n")
        print(*(f"{failure}\n" for failure in RUN.failures), sep="", end="", flush=True)
        if writes:
            write(name, table)
    print(f"In all, {seconds / 60:.1f} CPU minutes at a share of {RUN.share:g}.")
    if broken:
        sys.exit(f"These studies broke, and their tables are unchanged: {', '.join(broken)}")


if __name__ == "__main__":
    main()
