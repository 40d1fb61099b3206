"""Large updates against the floor, with the backend's memory."""

import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from .common import UNIVERSITY, Database, Result, Scale, constrain, database, expect, floor_table, one, seconds

# The most memory that 0.1.0 took at a million rows, in MB.
MEMORY = {"copy": 303, "delete": 549, "constrain": 75, "repair": 96}
TABLES = {"researcher": 1, "authors": 2, "publication": 1}
FLOOR_DELETION = """
    WITH asked AS (SELECT 'R' || i AS c1 FROM generate_series(1, {}) i),
        a AS (DELETE FROM plain.authors WHERE c1 IN (TABLE asked) RETURNING c2),
        r AS (DELETE FROM plain.researcher WHERE c1 IN (TABLE asked))
    DELETE FROM plain.publication WHERE c1 IN (TABLE a)"""
SOURCES = "crm(I, N) -> person(id: I, name: N). hr(I, B) -> person(id: I, born: B). key person(id)"
MERGES = 3
FLOOR_MERGE = "UPDATE plain.person p SET born = a.born FROM {} a WHERE a.id = p.id"
FLOOR_CONSTRAINT = """
    CREATE INDEX ON plain.researcher (c1); CREATE INDEX ON plain.authors (c1, c2); CREATE INDEX ON plain.authors (c2);
    CREATE UNIQUE INDEX ON plain.publication (c1);
    ALTER TABLE plain.authors ADD FOREIGN KEY (c2) REFERENCES plain.publication (c1)"""


def watched(db: Database, work: Callable[[], object]) -> tuple[float, float]:
    """Seconds, and the most private memory that the backend had, in MB."""
    peak, done = 0, threading.Event()

    def sample() -> None:
        nonlocal peak
        while not done.wait(0.05):
            status = Path(f"/proc/{db.info.backend_pid}/status").read_text()
            peak = max(peak, int(re.findall(r"RssAnon:\s*(\d+)", status)[0]))

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        return seconds(work), peak / 1024
    finally:
        done.set()
        sampler.join()


def figures(name: str, measured: tuple[float, float], floor: float, target: float, memory: str) -> Iterator[Result]:
    time, peak = measured
    yield Result(name, f"{time:.1f} s, floor {floor:.1f} s", time / floor, target, headline=True)
    yield Result(f"{name}: memory", "", peak, MEMORY[memory], "MB")


def copy(db: Database, lines: dict[str, str]) -> None:
    with db.transaction():
        for table, text in lines.items():
            with db.cursor().copy(f"COPY {table} FROM STDIN") as stream:
                stream.write(text)


def expect_floor(db: Database, work: str, rows: int) -> None:
    for table in TABLES:
        counts = one(db, f"SELECT ARRAY[(SELECT count(*) FROM {table}), (SELECT count(*) FROM plain.{table})]")
        expect(f"{table} after {work}", counts, [rows, rows])
    expect(work, one(db, "SELECT count(*) FROM authors JOIN publication ON c2 = publication.c1"), rows)


def copy_and_delete(rows: int) -> Iterator[Result]:
    with database(UNIVERSITY) as db:
        db.execute("CREATE SCHEMA plain")
        for table, arity in TABLES.items():
            floor_table(db, f"plain.{table}", arity)
        forms = zip(TABLES, ("R{0}\n", "R{0}\t_:{0}\n", "_:{0}\n"), strict=True)
        lines = {f"plain.{table}": "".join(map(form.format, range(1, rows + 1))) for table, form in forms}
        floor, name = seconds(lambda: copy(db, lines)), f"`COPY` of {rows:,} rows, each with a placeholder"
        measured = watched(db, lambda: copy(db, {"researcher": lines["plain.researcher"]}))
        yield from figures(name, measured, floor, 3, "copy")
        expect_floor(db, "COPY", rows)

        db.execute("VACUUM ANALYZE")
        atoms = rows // 10
        request = (
            f"SELECT jsonb_build_object('authors', jsonb_agg(ARRAY['R' || i, NULL])) FROM generate_series(1, {atoms}) i"
        )
        floor = seconds(lambda: db.execute(FLOOR_DELETION.format(atoms)))
        name = f"Deleting {atoms:,} atoms, each with a cascade"
        measured = watched(db, lambda: db.execute(f"SELECT chase_delete(({request}))"))
        yield from figures(name, measured, floor, 4, "delete")
        expect_floor(db, "a deletion", rows - atoms)


def constrain_and_repair(rows: int) -> Iterator[Result]:
    fifth, nothing = rows // 5, {"inserted": 0, "deleted": 0}
    with database() as db:
        db.execute("CREATE SCHEMA plain")
        for schema in "public", "plain":
            db.execute(f"""
                CREATE TABLE {schema}.researcher AS SELECT 'R' || i AS c1 FROM generate_series(1, {fifth}) i;
                CREATE TABLE {schema}.authors AS
                    SELECT 'R' || 1 + i % {fifth} AS c1, 'P' || i AS c2 FROM generate_series(1, {2 * fifth}) i;
                CREATE TABLE {schema}.publication AS SELECT c2 AS c1 FROM {schema}.authors""")
        db.execute("VACUUM ANALYZE")
        name = f"Adding constraints that {rows:,} rows satisfy"

        def add() -> None:
            expect(name, constrain(db, UNIVERSITY), nothing)

        # With more than its default, the peak is PostgreSQL's sort for an index, and depends on the workers' shares of it.
        with db.transaction(force_rollback=True):
            db.execute("SET LOCAL maintenance_work_mem = '64MB'")
            _, peak = watched(db, add)
        floor = seconds(lambda: db.execute(FLOOR_CONSTRAINT))
        yield from figures(name, (seconds(add), peak), floor, 2, "constrain")
        name, repair = f"`chase_repair` over {rows:,} rows", "SELECT chase_repair() -> 'counts'"
        time, peak = watched(db, lambda: expect(name, one(db, repair), nothing))
        yield Result(f"{name}: memory", f"{time:.1f} s", peak, MEMORY["repair"], "MB")


def merge_once(pairs: int, name: str, table: str, floor_load: str) -> tuple[float, float]:
    """Our seconds and the floor's. One half of each record is stored, and the other half is copied into the table."""
    with database() as db:
        db.execute("CREATE SCHEMA plain; CREATE TEMP TABLE arrivals (id bigint, born date)")
        for schema in "public", "plain":
            db.execute(f"""
                CREATE TABLE {schema}.crm AS SELECT i::bigint AS id, 'Person ' || i AS name FROM generate_series(1, {pairs}) i;
                CREATE TABLE {schema}.person AS SELECT *, NULL::date AS born FROM {schema}.crm;
                CREATE TABLE {schema}.hr (id bigint, born date)""")
        for columns in "person (id)", "person (name)", "person (born)", "hr (id)", "hr (born)":
            db.execute(f"CREATE INDEX ON plain.{columns}")
        constrain(db, SOURCES)
        db.execute("VACUUM ANALYZE")
        lines = "".join(f"{number}\t{1900 + number % 100}-01-02\n" for number in range(1, pairs + 1))
        floor = seconds(lambda: copy(db, {floor_load: lines})) + seconds(
            lambda: db.execute(FLOOR_MERGE.format(floor_load))
        )
        time = seconds(lambda: copy(db, {f"{table} (id, born)": lines}))
        for one_side, other in ("person", "plain.person"), ("plain.person", "person"):
            expect(name, one(db, f"SELECT count(*) FROM (TABLE {one_side} EXCEPT ALL TABLE {other}) d"), 0)
    return time, floor


def merge(pairs: int, name: str, table: str, floor_load: str, target: float | None) -> Result:
    """The run with the median ratio. Each is so short that one pause of the machine can double its ratio."""
    runs = sorted((merge_once(pairs, name, table, floor_load) for _ in range(MERGES)), key=lambda run: run[0] / run[1])
    time, floor = runs[MERGES // 2]
    return Result(name, f"{time:.1f} s, floor {floor:.1f} s", time / floor, target, headline=bool(target))


def run(scale: Scale) -> Iterator[Result]:
    yield from copy_and_delete(scale.size)
    pairs = scale.size // 10
    yield merge(pairs, f"Merging {pairs:,} pairs of partial records from two sources", "hr", "plain.hr", 4)
    yield merge(pairs, "The same if the second halves go straight into the merged table", "person", "arrivals", None)
    yield from constrain_and_repair(5 * scale.size)
