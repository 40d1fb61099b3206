"""Every way in which rows enter, leave or change is followed or refused."""

import pytest
from psycopg import errors

from bench.common import IMPORT_LABELS

pytestmark = pytest.mark.usefixtures("checked")


def test_a_partition_whose_rows_its_owner_cannot_see_is_chased(db, clerk):
    clerk.execute("""
        CREATE TABLE visit (day int, who text) PARTITION BY LIST (day); SELECT chase_add_constraints('visit(_, W) -> seen(W)', true);
        CREATE TABLE monday AS SELECT 1 AS day, 'Ann' AS who; ALTER TABLE monday ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        ALTER TABLE visit ATTACH PARTITION monday DEFAULT""")
    assert clerk.rows("TABLE seen") == [("Ann",)]


def test_the_owner_of_a_partition_alone_cannot_detach_from_it_concurrently(db, clerk):
    db.execute(f"""
        CREATE TABLE visit (day int, who text) PARTITION BY LIST (day); SELECT chase_add_constraints('seen(W) -> visit(1, W)', true);
        CREATE TABLE monday PARTITION OF visit DEFAULT PARTITION BY LIST (who); CREATE TABLE ann PARTITION OF monday FOR VALUES IN ('Ann');
        INSERT INTO seen VALUES ('Ann'); ALTER TABLE monday OWNER TO {clerk.info.user}; ALTER TABLE ann OWNER TO {clerk.info.user}""")
    with pytest.raises(errors.FeatureNotSupported):
        clerk.execute("ALTER TABLE monday DETACH PARTITION ann CONCURRENTLY")
    with pytest.raises(errors.InsufficientPrivilege):
        clerk.execute("ALTER TABLE monday DETACH PARTITION ann")


@pytest.mark.parametrize("name", ["A", "audit", "follow", "~last", "ü"])
@pytest.mark.parametrize("when", ["BEFORE", "AFTER"])
def test_a_statement_trigger_is_part_of_the_update_whatever_its_name(db, name, when):
    db.constrain("wheel(C) -> cart(C)")
    db.insert({"wheel": ["old"]})
    db.trigger(name, f"{when} UPDATE ON cart", "UPDATE wheel SET c1 = 'new'; RETURN NULL;", each="STATEMENT")
    db.execute("UPDATE cart SET c1 = 'new' WHERE c1 = 'old'")
    assert db.tables() == {"wheel": [("new",)], "cart": [("new",)]}


@pytest.mark.parametrize("batch_size", [1, 100])
def test_a_late_statement_trigger_is_part_of_a_load_and_of_a_truncation(db, batch_size):
    db.constrain("wheel(C) -> cart(C, Colour)")
    db.trigger("paint", "AFTER INSERT ON wheel", "INSERT INTO cart VALUES ('a', 'red'); RETURN NULL;", each="STATEMENT")
    db.trigger("sweep", "AFTER TRUNCATE ON cart", "DELETE FROM wheel; RETURN NULL;", each="STATEMENT")
    db.execute(f"SET chase_update.batch_size = {batch_size}; INSERT INTO wheel VALUES ('a'), ('b')")
    assert db.tables()["cart"] == [("a", "red"), ("b", "_:1")]
    db.execute("TRUNCATE cart")


@pytest.mark.parametrize("first", ["bill", "payer"])
@pytest.mark.parametrize(("when", "key"), [("AFTER", ""), ("BEFORE", ""), ("BEFORE", "REFERENCES payer")])
def test_a_placeholder_yields_to_the_row_that_a_trigger_writes(db, first, when, key):
    db.execute(f"""
        CREATE TABLE payer (name text PRIMARY KEY, town text); CREATE TABLE bill (payer text {key});
        SELECT chase_register('{first}'); SELECT chase_add_constraints('bill(P) -> payer(P, T). payer(_, T) -> town(T)', true)""")
    db.trigger("mine", f"{when} INSERT ON bill", "INSERT INTO payer VALUES (NEW.payer, 'Oslo'); RETURN NEW;")
    assert db.insert({"bill": ["Ann"]})["inserted"] == {
        "bill": [["Ann"]],
        "payer": [["Ann", "Oslo"]],
        "town": [["Oslo"]],
    }


def test_a_real_conflict_beside_a_trigger_is_still_postgresqls_error(db):
    db.execute("""
        CREATE TABLE payer (name text PRIMARY KEY, kind text); CREATE TABLE bill (payer text);
        SELECT chase_add_constraints($$bill(P) -> payer(P, 'firm')$$); INSERT INTO payer VALUES ('Ann', 'person')""")
    db.trigger("mine", "AFTER INSERT ON bill", "RETURN NULL;")
    with pytest.raises(errors.UniqueViolation):
        db.insert({"bill": ["Ann"]})


def test_changes_to_the_type_of_a_typed_table_are_followed_or_refused(db):
    db.execute("""
        CREATE TYPE pair AS (x text, y numeric, z int); CREATE TABLE t OF pair; SELECT chase_add_constraints('s(X) -> t(x: X)', true);
        INSERT INTO t VALUES ('k', 1.5, 1); ALTER TYPE pair RENAME ATTRIBUTE x TO w CASCADE;
        ALTER TYPE pair ALTER ATTRIBUTE y TYPE int CASCADE; ALTER TYPE pair DROP ATTRIBUTE z CASCADE""")
    with pytest.raises(errors.DependentObjectsStillExist):
        db.execute("ALTER TYPE pair ALTER ATTRIBUTE w TYPE varchar(1) CASCADE")
    db.insert({"s": ["m"]})
    assert db.insert({"t": ["m", 7]})["deleted"] == {"t": [["m", None]]}
    assert db.tables()["t"] == [("k", 2), ("m", 7)]


def test_a_default_that_writes_a_relation_is_seen_by_the_update(db):
    db.execute("""
        CREATE TABLE town (name text PRIMARY KEY, size text);
        CREATE FUNCTION found() RETURNS text LANGUAGE sql AS $$ INSERT INTO town VALUES ('Oslo', 'big') RETURNING name $$;
        CREATE TABLE person (name text, town text DEFAULT found()); SELECT chase_add_constraints('person(_, T) -> town(T, S)')""")
    report = db.insert({"person": {"name": "Ann"}})
    assert report["inserted"] == {"person": [["Ann", "Oslo"]], "town": [["Oslo", "big"]]}


def test_a_cursor_that_is_fetched_in_a_savepoint_which_rolls_back_leaves_no_gap(db, other):
    db.constrain("a(X) -> b(X)")
    db.insert({"b": ["k"]})
    other.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute("""
        BEGIN; DECLARE c CURSOR FOR SELECT chase_insert('{"a": ["m"]}'); SAVEPOINT s; FETCH c; ROLLBACK TO s;
        INSERT INTO a VALUES ('k'); COMMIT""")
    with pytest.raises(errors.SerializationFailure):
        other.execute("DELETE FROM b")
    other.execute("ROLLBACK")


def test_a_cursor_that_fails_later_keeps_the_lock_of_its_earlier_update(db, other):
    db.constrain("a(X) -> b(X)")
    with db.transaction():
        db.execute(
            """DECLARE c CURSOR FOR SELECT chase_insert(r::jsonb) FROM unnest(ARRAY['{"a": ["k"]}', '1']) r; FETCH c"""
        )
        with pytest.raises(errors.InvalidParameterValue), db.transaction():
            db.execute("FETCH c")
        with pytest.raises(errors.LockNotAvailable):
            other.execute("SET lock_timeout = '50ms'; INSERT INTO b VALUES ('k')")


def test_a_not_null_that_was_never_validated_may_hold_sql_null(db):
    if db.info.server_version < 180000:
        pytest.skip("NOT NULL can be NOT VALID from PostgreSQL 18 on")
    db.execute("""
        CREATE TABLE a (k int, v int); CREATE TABLE b (k int, v int NOT NULL); CREATE TABLE c (k int, v int);
        INSERT INTO a VALUES (1, NULL); ALTER TABLE a ADD NOT NULL v NOT VALID;
        SELECT chase_add_constraints('a(K, V) -> b(K, V). a(K, V) -> c(K, V)')""")
    db.execute("INSERT INTO c VALUES (1, 5)")
    assert db.tables() == {"a": [(1, None)], "b": [], "c": [(1, 5)]}
    db.execute("DELETE FROM c")
    assert db.tables()["c"] == [(1, None)]


def test_a_call_from_a_trigger_in_the_midst_of_our_writes_meets_the_rest_of_them(db):
    db.constrain("a(X) -> b(X). b(X), c(X) -> d(X)")
    db.trigger(
        "mine", "AFTER INSERT ON a", "PERFORM chase_insert(jsonb_build_object('c', ARRAY[NEW.c1])); RETURN NULL;"
    )
    db.insert({"a": ["k"]})
    assert db.rows("TABLE d") == [("k",)]


def test_a_truncation_in_the_midst_of_our_writes_is_checked(db):
    db.constrain("a(X) -> b(X). c(X) -> d(X)")
    db.insert({"c": ["k"]})
    db.trigger("mine", "AFTER INSERT ON b", "TRUNCATE d; RETURN NULL;")
    with pytest.raises(errors.CheckViolation, match="c_d"):
        db.execute("INSERT INTO a VALUES ('k')")


def test_a_call_from_a_trigger_draws_no_label_that_its_statement_brings(db):
    db.constrain("a(X, _) -> a(X, _). b(X, _) -> b(X, _)")
    db.execute(IMPORT_LABELS)
    db.trigger("mine", "AFTER INSERT ON a", """PERFORM chase_insert('{"b": ["m", null]}'); RETURN NULL;""")
    db.execute("INSERT INTO a VALUES ('k', '_:1')")
    assert db.rows("TABLE b") == [("m", "_:2")]


def test_atoms_that_a_dropped_column_told_apart_fold(db):
    db.execute("CREATE TABLE t (x text, y text, z int); SELECT chase_register('t')")
    db.insert({"t": [["k", "_:p", 1], ["k", "v", 2]]})
    db.execute("ALTER TABLE t DROP z")
    assert db.rows("TABLE t") == [("k", "v")]
