"""A constraint and an adopted key against a foreign key with a hand-written trigger."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import psycopg

from .common import Database, Result, Scale, database, expect, expect_core, one, pgbench, seconds, side_by_side
from .shop import BY_HAND, KEYS, ROWS, fill

CALLS = 10_000
BULK = 50_000
# An adopted key pays for the foreign key too.
LEAST_FOR_ADOPTED = 1.2
# Numbers from 1 to ROWS that are scattered over the stored keys.
SCATTERED = f"(1 + i * 7919::bigint % {ROWS})"
ORDER = "INSERT INTO orders (customer_id, total) VALUES ({}, 19.90)"
ORDERS = f"INSERT INTO orders (customer_id, total) SELECT {{}}, 19.90 FROM generate_series(1, {BULK}) i"
BIRTHDAY = "UPDATE customers SET born = '1900-01-01' WHERE id = {}"
FILL_IN = f"""INSERT INTO customers SELECT {ROWS} + i, 'Late ' || i, '1900-01-01' FROM generate_series(1, {BULK}) i
    ON CONFLICT (id) DO UPDATE SET name = excluded.name, born = excluded.born"""
# The change in the number of orders, of customers, and of rows that were given other values.
COUNTS = f"""SELECT ARRAY[o.rows - {ROWS}, c.rows - {ROWS}, o.changed + c.changed] FROM
    (SELECT count(*) AS rows, count(*) FILTER (WHERE total <> 19.90) AS changed FROM orders) o,
    (SELECT count(*) AS rows, count(*) FILTER (WHERE born = '1900-01-01') AS changed FROM customers) c"""


@dataclass
class Work:
    name: str
    target: float
    statement: str
    counts: list[int]
    # It runs this often, in a loop over i.
    calls: int = 1
    before: str = ""

    def time(self, db: Database, number: int) -> float:
        """In seconds, in a transaction that is rolled back."""
        looped = f"DO $$ BEGIN FOR i IN 1..{self.calls} LOOP {self.statement}; END LOOP; END $$"
        with db.transaction(force_rollback=True):
            db.execute(self.before)
            time = seconds(partial(db.execute, looped if self.calls > 1 else self.statement))
            if number == 0:
                expect(self.name, one(db, COUNTS), self.counts)
        db.execute("VACUUM")
        return time / self.calls


WORK = [
    Work("One order, customer known", 1, ORDER.format(SCATTERED), [CALLS, 0, 0], CALLS),
    Work("One order, customer late", 1.5, ORDER.format(f"{ROWS} + i"), [CALLS, CALLS, 0], CALLS),
    Work("One `UPDATE` of `born`", 1.5, BIRTHDAY.format(SCATTERED), [0, 0, CALLS], CALLS),
    Work("Bulk orders, customers known", 0.5, ORDERS.format(SCATTERED), [BULK, 0, 0]),
    Work("Bulk orders, customers late", 1.5, ORDERS.format(f"{ROWS} + i"), [BULK, BULK, 0]),
    Work("Bulk upsert that fills those customers in", 3, FILL_IN, [BULK] * 3, before=ORDERS.format(f"{ROWS} + i")),
    Work("Bulk `UPDATE` of `total`", 1.5, f"UPDATE orders SET total = total + 1 WHERE id <= {BULK}", [0, 0, BULK]),
    Work("Bulk `DELETE` of orders", 2, f"DELETE FROM orders WHERE id <= {BULK}", [-BULK, 0, 0]),
]
# The first three again, each call a transaction of a client.
SCRIPTS = [
    f"\\set i random(1, {ROWS})\n{ORDER.format(':i')}",
    f"\\set i random({ROWS + 1}, 1000000000000)\n{ORDER.format(':i')}",
    f"\\set i random(1, {ROWS})\n{BIRTHDAY.format(':i')}",
]


def from_a_client(script: str, db: Database, _: int) -> float:
    return 1 / pgbench(db, script, f"--transactions={CALLS}", settings="-c synchronous_commit=off")


def in_a_new_session(db: Database, _: int) -> float:
    with psycopg.connect(dbname=db.info.dbname, autocommit=True, options="-c synchronous_commit=off") as session:
        return seconds(partial(session.execute, ORDER.format(1)))


def compare(name: str, target: float | None, times: list[float], headline: bool) -> Iterator[Result]:
    def shown(time: float) -> str:
        return f"{time * 1e3:.0f} ms" if time > 1e-3 else f"{time * 1e6:.1f} µs"

    theirs, *ours = times
    for key, time, least in zip(KEYS, ours, (0, LEAST_FOR_ADOPTED), strict=True):
        measured = f"{shown(time)}, by hand {shown(theirs)}"
        yield Result(f"{name}: {key}", measured, time / theirs, target and max(target, least), headline=headline)


def run(scale: Scale) -> Iterator[Result]:
    with ExitStack() as stack:
        shops = [fill(stack.enter_context(database()), key) for key in (BY_HAND, *KEYS.values())]
        for work in WORK:
            times = side_by_side([partial(work.time, db) for db in shops], scale.rounds)
            yield from compare(work.name, work.target, times, True)
        for work, script in zip(WORK, SCRIPTS, strict=False):
            times = side_by_side([partial(from_a_client, script, db) for db in shops], scale.rounds)
            yield from compare(f"{work.name}, from pgbench", work.target, times, False)
        times = side_by_side([partial(in_a_new_session, db) for db in shops], scale.rounds)
        yield from compare("The first order of a session", None, times, False)
        for db in shops:
            expect_core(db)
