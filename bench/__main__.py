"""Runs the benchmarks against the server that the PG* variables name; scripts/bench starts one."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path

from . import bulk, growth, limits, lubm, paper, report, single, writers
from .common import Result


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help="single, writers, growth, bulk, limits, paper or lubm; default: all"
    )
    parser.add_argument("--size", type=int, default=1_000_000, help="nulls in a large database, and rows in a COPY")
    parser.add_argument("--ten-million", action="store_true", help="also measure growth at 10 million rows")
    parser.add_argument("--lubm", type=Path, metavar="DIR", help="ChaseBench's LUBM scenario")
    parser.add_argument("--got", metavar="DIR", help="the Game of Thrones CSV files")
    parser.add_argument("--ldbc", metavar="DIR", help="the LDBC SNB test files")
    parser.add_argument("--output", type=Path, required=True, metavar="DIR", help="where the table and plot go")
    options = parser.parse_args()
    real = {name: folder for name in ("got", "ldbc") if (folder := getattr(options, name))}
    parts: dict[str, Callable[[], Iterable[Result]]] = {
        "single": single.run,
        "writers": writers.run,
        "lubm": lambda: lubm.run(options.lubm) if options.lubm else [],
        "paper": lambda: paper.run(real),
        "limits": limits.run,
        "growth": lambda: growth.run(options.size, options.ten_million),
        "bulk": lambda: bulk.run(options.size),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(sorted(unknown))}")
    if options.parts == ["lubm"] and not options.lubm:
        parser.error("the part lubm needs --lubm DIR")

    results = []
    print(report.HEADER)
    for name in options.parts or parts:
        for result in parts[name]():
            results.append(result)
            print(report.row(result), flush=True)
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "results.md").write_text("\n".join([report.HEADER, *map(report.row, results), ""]))
    report.plot(results, options.output / "results.png")
    print(f"The table and the plot are in {options.output}")


main()
