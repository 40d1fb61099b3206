"""How soon long work stops, and whether a long transaction slows down."""

import contextlib
import json
from collections.abc import Iterator
from functools import partial

import psycopg

from .common import IMPORT_LABELS, UNIVERSITY, Database, Result, database, seconds

ENDLESS = "n(X) -> e(X, A), e2(X, B), n(A), n(B). p(X), p(Y) -> pair(X, Y)"
CHAIN = json.dumps({"e": [[f"_:n{i}", f"_:n{i + 1}"] for i in range(3000)]})
# Each statement runs for several seconds under these settings.
SETTINGS = "SET chase_update.max_null_degree = 1000; SET chase_update.max_search_steps = 2000000000"
LONG_WORK = {
    "an endless chase": """SELECT chase_insert('{"n": ["a"]}')""",
    "a search for a fold": f"SELECT chase_insert('{CHAIN}')",
    "a large join": "INSERT INTO p SELECT i::text FROM generate_series(1, 2000) i",
    "a bulk load": "INSERT INTO e2 SELECT i::text, '_:' || i FROM generate_series(1, 300000) i",
}


def lateness(db: Database, statement: str, milliseconds: int) -> float:
    """0 if the statement ended by itself before its time was up."""

    def attempt() -> None:
        with contextlib.suppress(psycopg.errors.QueryCanceled, psycopg.errors.ProgramLimitExceeded):
            db.execute(statement)

    with db.transaction(force_rollback=True):
        db.execute(f"{SETTINGS}; SET LOCAL statement_timeout = {milliseconds}")
        return max(0, seconds(attempt) * 1000 - milliseconds)


def run() -> Iterator[Result]:
    with database(ENDLESS) as db:
        db.execute(IMPORT_LABELS)
        for name, statement in LONG_WORK.items():
            times = sorted(lateness(db, statement, timeout) for timeout in range(200, 3000, 400))
            yield Result(f"Longest delay of a timeout in {name}", f"median {times[3]:.0f} ms", times[-1], 100, "ms")
    with database(UNIVERSITY) as db, db.transaction():
        pairs = """DO $$ BEGIN FOR i IN {}..{} LOOP
            PERFORM chase_insert(jsonb_build_object('researcher', ARRAY['R' || i]));
            PERFORM chase_insert(jsonb_build_object('authors', ARRAY['R' || i, 'P' || i])); END LOOP; END $$"""
        tenths = [seconds(partial(db.execute, pairs.format(first, first + 4999))) for first in range(0, 50_000, 5000)]
        measured = f"{tenths[0] * 100:.0f} µs a call, then {tenths[-1] * 100:.0f} µs"
        yield Result("Last tenth of 100,000 calls in one transaction", measured, tenths[-1] / tenths[0], 1.5)
