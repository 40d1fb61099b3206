"""A call or a schema change that has waited for a lock acts on what is there after the wait."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import errors

pytestmark = pytest.mark.usefixtures("checked")

REWRITE = "ALTER TABLE guest ADD ticket serial"
PARTITIONED = """CREATE TABLE visit (day int, who text) PARTITION BY LIST (day); CREATE TABLE seen (who text);
    CREATE TABLE monday PARTITION OF visit FOR VALUES IN (1)"""
SEEN = "SELECT chase_add_constraints('visit(_, W) -> seen(W)')"


@pytest.fixture
def db(db):
    db.execute("""
        CREATE TABLE guest (name text, room text); CREATE TABLE person (name text, town text);
        SELECT chase_add_constraints('[-] guest(name: N) -> person(name: N)'); INSERT INTO guest VALUES ('Ann', 'r')""")
    return db


@pytest.mark.parametrize(
    "change",
    ["ALTER TABLE person DROP town, ADD town int DEFAULT 5", "ALTER TABLE person ALTER town TYPE int USING 5", REWRITE],
)
@pytest.mark.parametrize(
    "question",
    [
        "SELECT * FROM chase_check()",
        "SELECT * FROM chase_graph()",
        "TABLE chase_stats",
        """SELECT * FROM chase_why('{"person": {"name": "Ann"}}')""",
        """SELECT * FROM chase_explain_delete('{"person": {"name": "Ann"}}')""",
        "SELECT chase_query('q(N) <- guest(name: N), person(name: N)')",
    ],
)
def test_a_question_answers_for_the_tables_as_they_are_after_its_wait(db, other, change, question):
    other.rows(question)
    assert db.after(change, other, question).fetchall() == db.rows(question)


@pytest.mark.parametrize("deletion", ["DELETE FROM person", """SELECT chase_delete('{"person": {"name": "Ann"}}')"""])
@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ"])
def test_a_table_that_was_rewritten_during_the_wait_does_not_look_empty(db, other, deletion, level):
    other.execute(f"SET default_transaction_isolation = '{level}'")
    with db.holding_up(REWRITE, other, deletion) as waiting:
        pass
    assert (waiting.exception() and waiting.exception().sqlstate, db.one("SELECT count(*) FROM guest")) == (
        (None, 0) if level == "READ COMMITTED" else ("40001", 1)
    )


def test_a_partition_that_waited_behind_the_registration_gets_its_triggers(db, other):
    db.execute(PARTITIONED)
    db.after(SEEN, other, "CREATE TABLE friday PARTITION OF visit FOR VALUES IN (5)")
    db.execute("INSERT INTO friday VALUES (5, 'Bo')")
    assert db.rows("TABLE seen") == [("Bo",)]


def test_a_registration_that_waited_behind_a_partition_covers_it(db, other):
    db.execute(PARTITIONED)
    db.after(
        "CREATE TABLE friday PARTITION OF visit FOR VALUES IN (5); INSERT INTO friday VALUES (5, 'Al')", other, SEEN
    )
    db.execute("INSERT INTO friday VALUES (5, 'Bo')")
    assert db.rows("TABLE seen") == [("Al",), ("Bo",)]


def test_an_attachment_that_waited_behind_the_registration_is_chased(db, other):
    db.execute(f"{PARTITIONED}; CREATE TABLE friday AS SELECT 5 AS day, 'Bo' AS who")
    db.after(SEEN, other, "ALTER TABLE visit ATTACH PARTITION friday FOR VALUES IN (5)")
    assert db.rows("TABLE seen") == [("Bo",)]


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ("ALTER TABLE visit DETACH PARTITION monday CONCURRENTLY", errors.FeatureNotSupported),
        ("ALTER TABLE visit ALTER who TYPE text USING upper(who)", errors.DependentObjectsStillExist),
        ("ALTER TABLE visit DROP who", errors.DependentObjectsStillExist),
        ("DROP TABLE seen", errors.DependentObjectsStillExist),
        ("ALTER TABLE seen SET UNLOGGED", errors.FeatureNotSupported),
    ],
)
def test_a_change_that_waited_behind_the_registration_is_judged_by_it(db, other, change, refusal):
    db.execute(f"{PARTITIONED}; INSERT INTO visit VALUES (1, 'Bo')")
    with pytest.raises(refusal):
        db.after(SEEN, other, change)


def test_a_name_means_the_table_that_has_it_after_the_wait(db, other):
    db.execute(PARTITIONED)
    db.after("DROP TABLE seen; CREATE TABLE seen (name text); INSERT INTO visit VALUES (1, 'Bo')", other, SEEN)
    assert db.rows("SELECT name FROM seen") == [("Bo",)]


def test_an_owner_who_lost_the_table_during_the_wait_is_refused(db, clerk):
    clerk.execute("CREATE TABLE t (x text)")
    with pytest.raises(errors.InsufficientPrivilege):
        db.after("ALTER TABLE mine.t OWNER TO postgres", clerk, "SELECT chase_register('t')")


def test_unrelated_ddl_is_not_blamed_for_what_changed_while_it_waited(db, clerk):
    db.execute(f"{PARTITIONED}; {SEEN}")
    clerk.execute("CREATE TABLE t ()")
    db.after("LOCK mine.t; DROP TABLE monday; ALTER TABLE person RENAME TO folk", clerk, "DROP TABLE t")
    assert db.rows("SELECT FROM pg_class WHERE relname = 't'") == []


@pytest.mark.parametrize(
    "definition",
    [
        "SELECT chase_add_constraints('late(N) -> person(name: N)')",
        "SELECT chase_register('late')",
        "ALTER TABLE names ATTACH PARTITION late DEFAULT",
    ],
)
def test_a_definition_under_a_snapshot_that_misses_rows_gets_40001(db, other, definition):
    db.execute("CREATE TABLE late (name text); CREATE TABLE names (name text) PARTITION BY LIST (name)")
    db.execute("SELECT chase_register('names')")
    with pytest.raises(errors.SerializationFailure), db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        other.execute("INSERT INTO late VALUES ('Bo')")
        db.execute(definition)
    db.execute(f"BEGIN ISOLATION LEVEL REPEATABLE READ; {definition}; COMMIT")


def test_a_writer_that_waited_through_a_concurrent_reindex_uses_the_new_indexes(server, db, other):
    other.insert({"guest": ["Bo", "s"]})
    with ThreadPoolExecutor() as pool, server.connect(db.info.dbname) as third, server.connect(db.info.dbname) as slow:
        # The reindex waits for the snapshots that it finds, so the writer must come after that.
        slow.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        reindex = pool.submit(third.execute, "REINDEX INDEX CONCURRENTLY chase_nulls_by_pattern")
        while not db.rows("SELECT FROM pg_locks WHERE NOT granted"):
            time.sleep(0.01)
        with db.holding_up(
            "SET chase_update.serial_writers = on; DELETE FROM guest WHERE false",
            other,
            "INSERT INTO person VALUES ('Bo', 'Oslo')",
        ) as waiting:
            slow.execute("COMMIT")
            reindex.result(30)
    waiting.result()
    assert db.tables()["person"] == [("Ann", "_:1"), ("Bo", "Oslo")]


def test_a_change_to_a_type_and_a_new_constraint_wait_for_each_other(db, other):
    db.execute("""
        CREATE TYPE mood AS ENUM ('sad'); CREATE DOMAIN given AS int NOT NULL;
        CREATE TABLE a (m mood, n int); CREATE TABLE b (n given); INSERT INTO a VALUES ('sad', NULL)""")
    db.after(
        "SELECT chase_add_constraints($$a('sad', N) -> a('sad', N)$$)",
        other,
        "ALTER TYPE mood RENAME VALUE 'sad' TO 'low'",
    )
    db.after("ALTER DOMAIN given DROP NOT NULL", other, "SELECT chase_add_constraints($$a('low', N) -> b(N)$$)")
    assert db.rows("TABLE b") == [(None,)]


def test_a_check_under_an_old_snapshot_ignores_a_later_constraint(db, other):
    with db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        other.constrain("guest(N, _) -> badge(N)")
        assert db.problems() == []
