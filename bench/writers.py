"""Many writers against a foreign key with a hand-written trigger, and what the locks cost one writer."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

from .common import UNIVERSITY, Database, Result, Scale, database, expect, expect_core, one, pgbench, side_by_side
from .shop import BY_HAND, KEYS, ROWS, fill

CLIENTS = 16
SECONDS = 4
# Each client draws late customers from a range so wide that two hardly ever wait for the same one.
ORDER = f"""\\set customer CASE WHEN random(1, 10) = 1 THEN random({ROWS + 1}, 1000000000000) ELSE random(1, {ROWS}) END
BEGIN;
INSERT INTO orders (customer_id, total) VALUES (:customer, 19.90);
\\sleep 5 ms
COMMIT"""
KNOWN = f"\\set customer random(1, {ROWS})\nINSERT INTO orders (customer_id, total) VALUES (:customer, 19.90)"
LATE = f"\\set customer random({ROWS + 1}, 1000000000000)\nINSERT INTO orders (customer_id, total) VALUES (:customer, 19.90)"
RESEARCHER = "\\set i random(1, 1000000000000)\nSELECT chase_insert(jsonb_build_object('researcher', ARRAY['N' || :i]))"


def many(db: Database) -> Callable[[int], float]:
    return lambda _: pgbench(db, ORDER, f"--client={CLIENTS}", f"--time={SECONDS}")


def cost_of_locks(db: Database, work: str, script: str, scale: Scale) -> Result:
    def alone(is_serial: bool) -> Callable[[int], float]:
        settings = f"-c synchronous_commit=off -c chase_update.serial_writers={is_serial}"
        return lambda _: 1e6 / pgbench(db, script, "--transactions=2000", settings=settings)

    locked, serial = side_by_side([alone(False), alone(True)], 2 * scale.rounds)
    return Result(f"Locks, one client: {work}", f"{locked:.0f} µs, serial {serial:.0f} µs", locked / serial, 1.15)


def run(scale: Scale) -> Iterator[Result]:
    with ExitStack() as stack:
        shops = {name: fill(stack.enter_context(database()), key) for name, key in {"by hand": BY_HAND, **KEYS}.items()}
        rates = dict(zip(shops, side_by_side([many(db) for db in shops.values()], 3), strict=True))
        for name in KEYS:
            measured = f"{rates[name]:.0f} a second, by hand {rates['by hand']:.0f}"
            yield Result(f"{CLIENTS} clients, {name}", measured, rates["by hand"] / rates[name], 1 / 0.8)
        for name in KEYS:
            yield cost_of_locks(shops[name], f"known customer, {name}", KNOWN, scale)
            yield cost_of_locks(shops[name], f"late customer, {name}", LATE, scale)
        for db in shops.values():
            orphans = "SELECT count(*) FROM orders WHERE NOT EXISTS (SELECT FROM customers c WHERE c.id = customer_id)"
            expect("orders without a customer", one(db, orphans), 0)
            expect_core(db)
    with database(UNIVERSITY) as db:
        yield cost_of_locks(db, "a new researcher", RESEARCHER, scale)
        expect_core(db)
