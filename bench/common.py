"""Databases, timers and results."""

import itertools
import re
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import psycopg

Database = psycopg.Connection[tuple[Any, ...]]

UNIVERSITY = """
c1: [-] supervises(X, Y) -> researcher(X).
c2: [-] supervises(X, Y) -> student(Y).
c3: [-] authors(X, Y) -> researcher(X).
c4: [-] authors(X, Y) -> publication(Y).
c5: [-] researcher(X) -> authors(X, Y).
c6: supervises(X, Y), [-] authors(X, P), authors(Y, P) -> phd_paper(Y, P, Z).
"""
# Lets plain SQL write labels into each text column of the caller's relations that holds them by default.
IMPORT_LABELS = """SELECT chase_register(relation, unknowns => jsonb_object_agg(attname, 'label'))
    FROM chase_relations JOIN pg_attribute ON attrelid = relation AND attname = ANY (columns) JOIN pg_class c ON c.oid = relation
    WHERE atttypid = 'text'::regtype AND NOT (adopted OR unknowns ? attname) AND pg_has_role(relowner, 'USAGE') GROUP BY relation"""

_numbers = itertools.count()


@dataclass
class Result:
    work: str
    measured: str
    # The figure that the target is about, and the target. Without one the row is for information.
    value: float | None = None
    target: float | None = None
    unit: str = "×"
    # Whether the plot shows it.
    headline: bool = False


@dataclass
class Scale:
    # Rows in a COPY, and nulls in a large database.
    size: int
    # How often short work is timed.
    rounds: int


@contextmanager
def database(rules: str = "") -> Iterator[Database]:
    name = f"bench_{next(_numbers)}"
    with psycopg.connect(dbname="postgres", autocommit=True) as admin:
        admin.execute(f"CREATE DATABASE {name}")
        with psycopg.connect(dbname=name, autocommit=True) as db:
            db.execute("CREATE EXTENSION chase_update; SET client_min_messages = error")
            constrain(db, rules)
            yield db
        admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


def constrain(db: Database, rules: str) -> Any:
    return one(db, "SELECT chase_add_constraints(%s, create_missing => true) -> 'counts'", rules)


def one(db: Database, sql: str, *arguments: object) -> Any:
    return db.execute(sql, arguments or None).fetchall()[0][0]


def expect(what: str, got: object, wanted: object) -> None:
    if got != wanted:
        raise SystemExit(f"wrong result for {what}: {got}, not {wanted}")


def expect_core(db: Database) -> None:
    expect("chase_check()", one(db, "SELECT count(*) FROM chase_check()"), 0)


def floor_table(db: Database, name: str, arity: int) -> None:
    """An unregistered text table with a b-tree on each column."""
    columns = [f"c{number + 1}" for number in range(arity)]
    db.execute(f"CREATE TABLE {name} ({', '.join(f'{column} text' for column in columns)})")
    for column in columns:
        db.execute(f"CREATE INDEX ON {name} ({column})")


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def loop(db: Database, statement: str, first: int, count: int) -> float:
    """Microseconds for one run of a PL/pgSQL statement, in a loop over i that is rolled back."""
    body = f"DO $do$ BEGIN FOR i IN {first}..{first + count - 1} LOOP {statement}; END LOOP; END $do$"
    with db.transaction(force_rollback=True):
        return seconds(lambda: db.execute(body)) / count * 1e6


def pgbench(db: Database, script: str, *arguments: str, settings: str = "") -> float:
    """Transactions a second. None may fail."""
    address = f"dbname={db.info.dbname} options='{settings}'"
    command = ["pgbench", "--no-vacuum", "--protocol=prepared", "--file=-", *arguments, address]
    output = subprocess.run(command, input=f"{script};\n", text=True, stdout=subprocess.PIPE, check=True).stdout
    expect("failed transactions", re.findall(r"number of failed transactions: (\d+)", output), ["0"])
    return float(re.findall(r"tps = ([\d.]+)", output)[0])


def side_by_side(contenders: Sequence[Callable[[int], float]], rounds: int) -> list[float]:
    """Each contender's time, from rounds in which they take turns, after one to warm up.

    A shared machine changes its speed between rounds, so each is compared with the first contender within a round.
    """
    times = [[contender(number) for contender in contenders] for number in range(rounds + 1)][1:]
    first = statistics.median(row[0] for row in times)
    return [first * statistics.median(row[at] / row[0] for row in times) for at in range(len(contenders))]
