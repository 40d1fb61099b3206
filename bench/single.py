"""One update against the floor: plain SQL that writes the same rows to unregistered tables."""

from collections.abc import Callable, Iterator

from .common import (
    UNIVERSITY,
    Database,
    Result,
    Scale,
    constrain,
    database,
    expect,
    expect_core,
    floor_table,
    loop,
    one,
    pgbench,
    side_by_side,
)

STORED = 100_000
CALLS = 2000
TRANSACTIONS = 5000

# The number of a call, as it is or scattered over the stored keys.
SCATTERED = "(i * 7919 % 49999 + 1)"
IN_ORDER = ", keys in order"
ORDERS = {IN_ORDER: "i", ", keys scattered": SCATTERED}
NEW_RESEARCHER = """chase_insert(('{{"researcher": ["R' || {0} || 'n"]}}')::jsonb)"""
FLOOR = """INSERT INTO plain.researcher VALUES ('R' || {0} || 'n');
    INSERT INTO plain.authors VALUES ('R' || {0} || 'n', '_:0' || i); INSERT INTO plain.publication VALUES ('_:0' || i)"""
HOLDS = "INSERT INTO {1}.authors VALUES ('A' || {0}, 'P' || {0} + 1)"
# The constraints checked by hand, with no folding and no care for concurrent writers.
BY_HAND = """
CREATE SEQUENCE plain.labels START 1000000;
CREATE FUNCTION plain.add_researcher(name text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    paper text;
BEGIN
    IF EXISTS (SELECT FROM plain.researcher WHERE c1 = name) THEN RETURN; END IF;
    INSERT INTO plain.researcher VALUES (name);
    IF EXISTS (SELECT FROM plain.authors WHERE c1 = name) THEN RETURN; END IF;
    paper := '_:' || nextval('plain.labels');
    INSERT INTO plain.authors VALUES (name, paper);
    INSERT INTO plain.publication VALUES (paper);
END $$"""
PGBENCH_FLOOR = """WITH r AS (INSERT INTO plain.researcher VALUES ('N' || :i)), a AS (INSERT INTO plain.authors VALUES ('N' || :i, '_:0' || :i))
    INSERT INTO plain.publication VALUES ('_:0' || :i)"""
PGBENCH = "SELECT chase_insert(jsonb_build_object('researcher', ARRAY['N' || :i]))"


def load(db: Database) -> None:
    """Half the researchers have a paper, and half a placeholder."""
    db.execute(f"""
        INSERT INTO authors SELECT 'A' || i, 'P' || i FROM generate_series(1, {STORED // 2}) i;
        INSERT INTO researcher SELECT 'R' || i FROM generate_series(1, {STORED // 2}) i; CREATE SCHEMA plain""")
    for name, arity in ("researcher", 1), ("authors", 2), ("publication", 1):
        floor_table(db, f"plain.{name}", arity)
        db.execute(f"INSERT INTO plain.{name} TABLE {name}")
    db.execute(BY_HAND)
    db.execute("VACUUM ANALYZE")


def timer(db: Database, statement: str) -> Callable[[int], float]:
    return lambda number: loop(db, statement, number * CALLS + 1, CALLS)


def from_a_client(db: Database, statement: str, durable: bool) -> Callable[[int], float]:
    script = f"\\set i random(1, 1000000000000)\n{statement}"
    return lambda _: (
        1e6 / pgbench(db, script, f"--transactions={TRANSACTIONS}", settings=f"-c synchronous_commit={durable}")
    )


def index_size(db: Database, schema: str) -> float:
    sql = "SELECT sum(pg_indexes_size(oid)) FROM pg_class WHERE relnamespace = %s::regnamespace AND relname IN ('researcher', 'authors', 'publication')"
    return float(one(db, sql, schema)) / 2**20


def run(scale: Scale) -> Iterator[Result]:
    def against_floor(work: str, ours: float, floor: float, target: float | None, headline: bool = False) -> Result:
        return Result(work, f"{ours:.0f} µs, floor {floor:.0f} µs", ours / floor, target, headline=headline)

    def in_turns(*contenders: Callable[[int], float]) -> list[float]:
        return side_by_side(contenders, scale.rounds)

    with database(UNIVERSITY) as db, database(UNIVERSITY) as crowded:
        load(db)
        nulls, floor = one(db, "SELECT pg_total_relation_size('chase_nulls')") / 2**20, index_size(db, "plain")
        for name, size, target in ("`chase_nulls`", nulls, 0.75), ("our indexes", index_size(db, "public"), None):
            work = f"Size of {name}, against the floor's indexes"
            yield Result(work, f"{size:.1f} MB, floor {floor:.1f} MB", size / floor, target, headline=bool(target))
        counts = one(db, f"SELECT {NEW_RESEARCHER.format(0)} -> 'counts'")
        expect("a new researcher", counts, {"inserted": 3, "deleted": 0})

        for note, key in ORDERS.items():
            by_hand_call = f"PERFORM plain.add_researcher('R' || {key} || 'n')"
            calls = [f"PERFORM {NEW_RESEARCHER.format(key)}", by_hand_call, FLOOR.format(key)]
            ours, by_hand, floor = in_turns(*(timer(db, call) for call in calls))
            yield against_floor(f"A new researcher inside the server{note}", ours, floor, 4, note == IN_ORDER)
            yield against_floor(f"The same by hand in PL/pgSQL, without folding{note}", by_hand, floor, None)
            ours, floor = in_turns(*(timer(db, HOLDS.format(key, schema)) for schema in ("public", "plain")))
            yield against_floor(f"Plain `INSERT` whose constraints hold{note}", ours, floor, None)

        for durable, note, target in (True, "", 1.5), (False, ", `synchronous_commit` off", None):
            ours, floor = in_turns(*(from_a_client(db, statement, durable) for statement in (PGBENCH, PGBENCH_FLOOR)))
            yield against_floor(f"A new researcher from pgbench{note}", ours, floor, target, durable)
        expect_core(db)

        load(crowded)
        constrain(crowded, ".".join(f"other{i}(X, Y) -> other{i + 1}(Y, _)" for i in range(1000)))
        more, fewer = in_turns(*(timer(each, f"PERFORM {NEW_RESEARCHER.format(SCATTERED)}") for each in (crowded, db)))
        measured = f"{more:.0f} µs, without {fewer:.0f} µs"
        yield Result("A new researcher among 1,000 more relations and constraints", measured, more / fewer, 1.2)
