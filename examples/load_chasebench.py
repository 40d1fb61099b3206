"""Loads a ChaseBench scenario, all of it or nothing. Creates the extension if the database lacks it.

DIR/dependencies/*tgds.txt   the constraints; their tables are made with text columns
DIR/dependencies/*egds.txt   the equalities, if there are any
DIR/data/SIZE/*.csv          rows without a header, a file for each relation (or DIR/data/*.csv)
DIR/queries/*.txt            conjunctive queries, for --queries (or DIR/queries/SIZE/*.txt)
"""

import argparse
import csv
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg
from psycopg import sql
from psycopg.types.json import Jsonb

Row = list[str | dict[str, str]]


class LoadError(Exception):
    """What went wrong and where, in words for the user."""


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Puts the name of the file on the errors that it causes."""
    try:
        yield
    except psycopg.Error as error:
        parts = [error.diag.message_primary or str(error), error.diag.message_detail, error.diag.message_hint]
        raise LoadError(f"{path}: " + "\n".join(part for part in parts if part)) from error
    except UnicodeDecodeError as error:
        raise LoadError(f"{path}: not UTF-8 at byte {error.start}") from error
    except OSError as error:
        raise LoadError(f"{path}: {error.strerror}") from error


def read(path: Path) -> str:
    with blaming(path):
        return path.read_text(encoding="utf-8-sig")


def files(folder: Path, pattern: str) -> list[Path]:
    found = sorted(folder.glob(pattern))
    if not found:
        raise LoadError(f"{folder}: no {pattern} files")
    return found


def data_folder(scenario: Path, size: str | None) -> Path:
    data = scenario / "data"
    sizes = sorted({path.parent.name for path in data.glob("*/*.csv")})
    if size is None and len(sizes) <= 1:
        return data.joinpath(*sizes)
    if size is None or size not in sizes:
        raise LoadError(f"{data}: " + (f"choose --size from {', '.join(sizes)}" if sizes else "no folders of sizes"))
    return data / size


def read_rows(path: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(read(path)), strict=True)
    rows: list[Row] = []
    try:
        for fields in filter(None, reader):
            if rows and len(fields) != len(rows[0]):
                raise csv.Error(f"expected {len(rows[0])} fields as in the first row, found {len(fields)}")
            # Source data has no nulls, so text that would name one is marked as a constant.
            rows.append([{"const": field} if field.startswith("_:") else field for field in fields])
    except csv.Error as error:
        raise LoadError(f"{path}:{reader.line_num}: {error}") from error
    return rows


def one(connection: psycopg.Connection, statement: str, argument: object) -> Any:
    return connection.execute(statement, [argument]).fetchall()[0][0]


def load(connection: psycopg.Connection, scenario: Path, size: str | None, count_answers: bool) -> list[str]:
    """Returns the lines to print once the transaction has committed."""
    dependencies = files(scenario / "dependencies", "*tgds.txt") + sorted(scenario.glob("dependencies/*egds.txt"))
    data = data_folder(scenario, size)
    sized = scenario / "queries" / data.name
    queries = files(sized if sized.is_dir() else sized.parent, "*.txt") if count_answers else []
    request = {path.stem: read_rows(path) for path in files(data, "*.csv")}

    for path in dependencies:
        # Scenarios without target constraints have an empty file for them.
        if rules := read(path).rstrip():
            with blaming(path):
                one(connection, "SELECT chase_add_constraints(%s, create_missing => true)", rules)
    # In one request, so that no placeholder is written for a value that a later file holds.
    with blaming(data):
        counts = one(connection, "SELECT chase_insert(%s) -> 'counts'", Jsonb(request))
    lines = [f"read {sum(map(len, request.values()))} rows, inserted {counts['inserted']}, deleted {counts['deleted']}"]

    # Without statistics the planner may choose very slow joins for the queries.
    for (table,) in connection.execute("SELECT relation::text FROM chase_relations").fetchall():
        connection.execute(sql.SQL("ANALYZE {}").format(sql.SQL(table)))
    for path in queries:
        with blaming(path):
            lines.append(f"{path.stem} {one(connection, 'SELECT count(*) FROM chase_query(%s)', read(path))}")
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", metavar="DIR", type=Path)
    parser.add_argument("--size", help="the folder under data/, if there are several")
    parser.add_argument("--queries", action="store_true", help="print the number of certain answers to each query")
    parser.add_argument("--connection", default="", help="a connection string or URL (default: the PG* variables)")
    arguments = parser.parse_args()
    try:
        if not arguments.scenario.is_dir():
            raise LoadError(f"{arguments.scenario}: not a folder")
        with psycopg.connect(arguments.connection) as connection:
            connection.execute("CREATE EXTENSION IF NOT EXISTS chase_update")
            lines = load(connection, arguments.scenario, arguments.size, arguments.queries)
    except (LoadError, psycopg.Error) as error:
        sys.exit(f"error: {error}")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
