"""Names, partitions, DDL, and taking the extension out again."""

import pytest
from psycopg import errors, sql

OURS = """SELECT (SELECT count(*) FROM pg_trigger WHERE tgname LIKE 'chase_update%' AND tgrelid = ANY (%(t)s::regclass[]))
    + (SELECT count(*) FROM pg_index WHERE indrelid = ANY (%(t)s::regclass[]) AND NOT indisunique)""".replace(
    "%'", "%%'"
)


def ours(db, *tables):
    return db.execute(OURS, {"t": list(tables)}).fetchone()[0]


@pytest.fixture
def db(db):
    db.execute("""
        CREATE TYPE state AS ENUM ('open', 'paid');
        CREATE TABLE orders (id int, who text, state state, note text); CREATE TABLE people (name text, city text);
        SELECT chase_add_constraints($$paid: orders(who: W, state: 'paid') -> people(name: W)$$);
        INSERT INTO orders VALUES (1, 'Ann', 'paid', 'x')""")
    return db


@pytest.mark.parametrize(
    "name", ["MixedCase", "naïve 表", "select", "a\"b'c", "x; DROP TABLE people --", "%s $1 \\ @schema@", "a.b"]
)
def test_any_name_is_just_a_name(db, name):
    quoted = sql.Identifier(name).as_string()
    db.execute(f"CREATE SCHEMA {quoted}; CREATE TABLE {quoted}.{quoted} ({quoted} text, other text)")
    db.one("SELECT chase_add_constraints(%s)", f"{quoted}: people(N, _) -> {quoted}.{quoted}({quoted}: N)")
    db.execute(f"SET search_path = {quoted}, public")
    assert db.insert({name: {name: "Ann", "other": "o"}})["counts"] == {"inserted": 1, "deleted": 1}
    assert db.rows("SELECT chase_query(%s)", f"q(O) <- {quoted}(other: O)") == [({"O": "o"},)]
    indexes = db.one("SELECT count(*) FROM pg_indexes WHERE tablename = %s", name)
    db.one("SELECT chase_register(%s::regclass)", quoted)
    assert indexes == db.one("SELECT count(*) FROM pg_indexes WHERE tablename = %s", name) == 2


def test_renaming_moving_and_adding_keep_the_constraint_working(db, other):
    other.insert({"orders": [2, "Bo", "paid", "x"]})
    db.execute("""
        ALTER TABLE people RENAME name TO "Full Name"; ALTER TABLE people RENAME TO folk; ALTER TABLE orders ADD extra point;
        CREATE SCHEMA a; ALTER TABLE folk SET SCHEMA a; ALTER SCHEMA a RENAME TO b;
        ALTER TYPE state RENAME VALUE 'paid' TO 'done'; ALTER TYPE state RENAME TO status""")
    assert db.one("SELECT rule FROM chase_constraints") == """orders(who: W, state: 'done') -> b.folk("Full Name": W)"""
    assert other.insert({"orders": [3, "Cy", "done", "x"]})["inserted"]["b.folk"] == [["Cy", "_:3"]]
    assert other.insert({"b.folk": ["Ann", "Oslo"]})["deleted"] == {"b.folk": [["Ann", "_:1"]]}


@pytest.mark.parametrize(
    "statement",
    [
        "DROP TABLE people",
        "ALTER TABLE orders DROP who",
        "ALTER TABLE people ALTER name TYPE int USING 0",
        "SELECT chase_unregister('people')",
    ],
)
def test_taking_away_what_a_constraint_uses_is_refused_with_its_name(db, statement):
    with pytest.raises(errors.DependentObjectsStillExist, match='"paid"'):
        db.execute(statement)


@pytest.mark.parametrize(
    "statement", ["DROP TABLE people CASCADE", "ALTER TABLE orders DROP who CASCADE", "DROP TYPE state CASCADE"]
)
def test_cascade_drops_the_constraint(db, statement):
    with db.transaction():
        db.execute("UPDATE orders SET id = 2")
        db.execute(statement)
    assert db.rows("TABLE chase_constraints") == []
    assert db.insert({"orders": {"id": 5}})["counts"]["inserted"] == 1


def test_columns_that_no_constraint_uses_can_go_or_change(db):
    db.execute("ALTER TABLE orders ALTER note TYPE int USING 7, DROP id")
    assert db.insert({"orders": ["Bo", "paid", 8]})["inserted"]["people"] == [["Bo", "_:2"]]
    assert db.delete({"people": {"name": "Ann"}})["deleted"]["orders"] == [["Ann", "paid", 7]]


@pytest.mark.parametrize(
    "statement",
    [
        "ALTER TABLE people SET UNLOGGED",
        "CREATE TABLE child () INHERITS (people)",
        "CREATE RULE r AS ON INSERT TO people DO INSTEAD NOTHING",
        "ALTER TABLE orders ALTER id TYPE point USING NULL",
    ],
)
def test_a_change_that_makes_a_table_unfit_is_refused(db, statement):
    with pytest.raises(errors.FeatureNotSupported):
        db.execute(statement)


def test_unregistering_and_dropping_the_extension_leave_the_rows_and_nothing_else(db):
    before = db.tables()
    db.execute("SELECT chase_drop_constraint('paid'), chase_unregister('people')")
    assert (ours(db, "people"), db.one("SELECT count(*) FROM chase_nulls")) == (0, 0)
    db.execute("DROP EXTENSION chase_update CASCADE")
    assert ours(db, "orders") == 0
    assert {name: db.rows(f"TABLE {name}") for name in before} == before
    db.execute("CREATE EXTENSION chase_update; SELECT chase_register('orders')")
    assert db.delete({"orders": {"id": 1}})["counts"]["deleted"] == 1


def test_the_users_indexes_are_reused(db):
    db.execute("""
        CREATE TABLE c (id int PRIMARY KEY, born date); CREATE TABLE o (id int PRIMARY KEY, c int); CREATE INDEX ON o (c, id);
        SELECT chase_add_constraints('o(_, C) -> c(id: C)')""")
    assert db.rows("SELECT indexname FROM pg_indexes WHERE indexname ~ '^[co]_chase'") == []


def test_partitions_old_and_new_keep_the_constraints(db):
    db.execute("""
        CREATE TABLE visits (year int, who text, room text) PARTITION BY LIST (year);
        CREATE TABLE v1 PARTITION OF visits FOR VALUES IN (1); CREATE TABLE guest (year int, who text);
        SELECT chase_add_constraints('visits(_, W, _) -> people(W, _). g: guest(Y, W) -> visits(Y, W, _)');
        CREATE TABLE v2 PARTITION OF visits FOR VALUES IN (2);
        CREATE TABLE v3 (room text, who text, year int); INSERT INTO v3 VALUES ('r', 'Cy', 3);
        ALTER TABLE visits ATTACH PARTITION v3 FOR VALUES IN (3);
        INSERT INTO guest VALUES (1, 'Ann'), (3, 'Bo'); INSERT INTO v3 VALUES ('s', 'Bo', 3);
        INSERT INTO v2 VALUES (2, 'Di', 't'); UPDATE visits SET year = 1 WHERE who = 'Di'""")
    assert [row[1:] for row in db.tables()["visits"]] == [("Ann", "_:3"), ("Di", "t"), ("Bo", "s"), ("Cy", "r")]
    assert [name for name, _ in db.tables()["people"]] == ["Ann", "Bo", "Cy", "Di"]
    for statement in "TRUNCATE v3", "DROP TABLE v3", "ALTER TABLE visits DETACH PARTITION v3":
        with pytest.raises(errors.CheckViolation, match="constraint g"):
            db.execute(statement)
    db.execute("DELETE FROM guest WHERE year = 3; ALTER TABLE visits DETACH PARTITION v3; DROP TABLE v2")
    assert (db.problems(), ours(db, "v3")) == ([], 0)
    db.execute("DROP EXTENSION chase_update CASCADE")
    assert ours(db, "visits", "v1") == 0


def test_a_refused_drop_leaves_the_constraint_working(db):
    for _ in range(2):
        with pytest.raises(errors.DependentObjectsStillExist):
            db.execute("DROP TABLE people")
    assert db.insert({"orders": [2, "Bo", "paid", "x"]})["counts"]["inserted"] == 2


def test_ddl_in_a_users_event_trigger_does_not_hide_a_drop(db):
    db.execute("""
        CREATE FUNCTION audit() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN CREATE TEMP TABLE log (); END $$;
        CREATE EVENT TRIGGER audit ON sql_drop EXECUTE FUNCTION audit()""")
    with pytest.raises(errors.DependentObjectsStillExist):
        db.execute("DROP TABLE people")


def test_retyping_cannot_turn_text_into_a_label(db):
    db.execute("CREATE TABLE a (x varchar(5)); INSERT INTO a VALUES ('_:7'); SELECT chase_register('a')")
    with pytest.raises(errors.InvalidParameterValue, match="would read as a label"):
        db.execute("ALTER TABLE a ALTER x TYPE text")


def test_changes_to_where_sql_null_may_go_or_fold_take_effect(db):
    db.execute("""
        CREATE TABLE a (k int, v int); CREATE TABLE b (k int, v int NOT NULL);
        SELECT chase_add_constraints('a(K, V) -> b(K, V)'); INSERT INTO a VALUES (1, NULL);
        ALTER TABLE b ADD extra int; ALTER TABLE b ALTER v DROP NOT NULL""")
    assert db.rows("TABLE b") == [(1, None, None)]
    db.execute("ALTER TABLE b DROP extra; INSERT INTO b VALUES (1, 2)")
    assert db.rows("TABLE b") == [(1, 2)]


def test_a_partition_made_with_its_schema_is_guarded(db):
    db.execute("""
        CREATE TABLE a (x text) PARTITION BY LIST (x); SELECT chase_add_constraints('a(X) -> people(X, _)');
        CREATE SCHEMA s CREATE TABLE p PARTITION OF public.a DEFAULT; INSERT INTO s.p VALUES ('Bo')""")
    assert len(db.rows("TABLE people")) == 2
