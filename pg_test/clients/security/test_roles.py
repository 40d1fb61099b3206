"""Each write is chased as the role that made it, and no role's code runs as another."""

import pytest
from psycopg import errors

from bench.common import IMPORT_LABELS

pytestmark = pytest.mark.usefixtures("checked")

WHO = "RAISE NOTICE '% on %', current_user, current_setting('search_path'); RETURN NEW;"


@pytest.fixture
def clerk(clerk):
    """With a constraint of its own, whose head says who writes it."""
    clerk.constrain("own(X) -> copy(X)")
    clerk.trigger("who", "BEFORE INSERT ON copy", WHO)
    return clerk


@pytest.fixture
def family(db):
    db.execute("""
        CREATE TABLE parent (id text PRIMARY KEY); GRANT ALL ON parent TO PUBLIC; INSERT INTO parent VALUES ('k');
        CREATE TABLE child (id text REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE);
        SELECT chase_register('child'); INSERT INTO child VALUES ('k')""")


def test_a_cascade_does_not_lend_its_owner_to_other_writes_of_the_statement(db, clerk, family):
    clerk.execute("CREATE TABLE log (x text)")
    clerk.trigger("pass", "AFTER INSERT ON log", "INSERT INTO own VALUES (NEW.x); RETURN NULL;")
    heard = clerk.hears("WITH gone AS (DELETE FROM parent RETURNING id) INSERT INTO log TABLE gone")
    assert (heard, db.rows("TABLE child")) == ([f"{clerk.info.user} on mine,public"], [])


def test_a_cascade_does_not_run_another_roles_trigger_as_its_owner(db, clerk, family):
    db.constrain("child(X) -> mine.copy(X)")
    with pytest.raises(errors.InsufficientPrivilege, match="another owner"):
        clerk.execute("UPDATE parent SET id = 'm'")


def test_a_rejection_in_a_cascade_shows_no_row_that_the_caller_may_not_read(db, clerk, family):
    db.constrain("secret(X, _) -> child(X)")
    db.insert({"secret": ["k", "classified"]})
    with pytest.raises(errors.CheckViolation, match="a row of .*secret") as caught:
        clerk.execute("UPDATE parent SET id = 'm'")
    assert "classified" not in str(caught.value)


@pytest.mark.parametrize(
    "statement", ["INSERT INTO outer_table VALUES (mine.lend('k'))", """SELECT chase_insert('{"outer_table": [{}]}')"""]
)
def test_a_security_definer_function_is_chased_as_its_owner_under_its_own_path(db, clerk, statement):
    clerk.execute("""CREATE FUNCTION lend(x text) RETURNS text SECURITY DEFINER SET search_path = mine
        LANGUAGE sql AS 'INSERT INTO own VALUES (x) RETURNING x' """)
    db.execute("CREATE TABLE outer_table (x text DEFAULT mine.lend('k')); SELECT chase_register('outer_table')")
    assert db.hears(statement) == [f"{clerk.info.user} on mine"]


@pytest.mark.parametrize("statement", ["INSERT INTO own VALUES ('k')", """SELECT chase_insert('{"own": ["k"]}')"""])
def test_a_security_definer_trigger_needs_no_right_of_the_caller_and_shows_it_nothing(db, clerk, statement):
    db.constrain("audit(X) -> audited(X, Y)")
    body = "INSERT INTO public.audit VALUES ('classified'); RETURN NULL;"
    db.trigger("audit", "AFTER INSERT ON mine.own", body, options="SECURITY DEFINER")
    cursor = clerk.execute(statement)
    assert not cursor.description or "classified" not in str(cursor.fetchall())
    assert db.rows("TABLE audited") == [("classified", "_:1")]


def test_the_writes_of_two_roles_are_still_one_update(db, clerk):
    db.execute("GRANT USAGE ON SCHEMA mine TO PUBLIC")
    clerk.execute("INSERT INTO copy VALUES ('k')")
    db.trigger("undo", "AFTER INSERT ON mine.own", "DELETE FROM mine.copy; RETURN NULL;", options="SECURITY DEFINER")
    with pytest.raises(errors.CheckViolation):
        clerk.execute("INSERT INTO own VALUES ('k')")


def test_our_own_ddl_fires_no_event_trigger_as_a_superuser(db, clerk):
    db.execute("""
        CREATE FUNCTION who_alters() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE '%', current_user; END $$;
        CREATE EVENT TRIGGER at_start ON ddl_command_start EXECUTE FUNCTION who_alters();
        CREATE EVENT TRIGGER at_drop ON sql_drop EXECUTE FUNCTION who_alters();
        CREATE EVENT TRIGGER at_end ON ddl_command_end EXECUTE FUNCTION who_alters()""")
    heard = clerk.hears("""
        CREATE TABLE t (x text, y text) PARTITION BY LIST (x); SELECT chase_register('t'); CREATE TABLE p PARTITION OF t DEFAULT;
        ALTER TABLE t ALTER y TYPE int USING 0; ALTER TABLE t DETACH PARTITION p; SELECT chase_unregister('t')""")
    assert set(heard) == {clerk.info.user}


def test_a_role_that_may_write_no_relation_holds_up_no_writer(server, db, other):
    db.constrain("a(X) -> b(X)")
    db.execute("CREATE ROLE onlooker LOGIN; GRANT SELECT ON a, b TO onlooker")
    other.execute("SET lock_timeout = '1s'")
    with server.connect(db.info.dbname, user="onlooker") as onlooker, onlooker.transaction():
        onlooker.execute("""
            CREATE TEMP TABLE t (x int); CREATE TRIGGER t BEFORE INSERT ON t EXECUTE FUNCTION chase_statement_trigger();
            INSERT INTO t VALUES (1); SELECT chase_check(), chase_insert('{}')""")
        for call in "chase_repair()", """chase_insert('{"a": []}')""", """chase_replace('{"a": []}', '{}')""":
            with pytest.raises(errors.InsufficientPrivilege), onlooker.transaction():
                onlooker.execute(f"SELECT {call}")
        assert other.insert({"a": ["k"]})["counts"]["inserted"] == 2


def test_an_index_goes_to_no_tablespace_that_the_caller_may_not_use(db, clerk):
    db.execute("SET allow_in_place_tablespaces = on")
    db.execute(f"CREATE TABLESPACE space_{db.info.dbname} LOCATION ''")
    clerk.execute(f"CREATE TABLE t (x text); SET default_tablespace = space_{db.info.dbname}")
    with pytest.raises(errors.InsufficientPrivilege, match="tablespace"):
        clerk.execute("SELECT chase_register('t')")
    db.execute(f"DROP TABLESPACE space_{db.info.dbname}")


def test_chase_stats_leaves_out_a_schema_that_the_caller_may_not_use(db, clerk):
    db.execute(
        "CREATE SCHEMA shut; CREATE TABLE shut.t (x text); SELECT chase_register('shut.t'); GRANT SELECT ON shut.t TO PUBLIC"
    )
    assert clerk.rows("SELECT relation::text FROM chase_stats") == [("own",), ("copy",), (None,)]


def test_a_cascade_finds_no_function_of_the_callers(db, clerk, family):
    db.constrain("child(X) -> seen(X)")
    db.execute("CREATE FUNCTION greet() RETURNS text RETURN 'public'")
    db.trigger("greet_trigger", "BEFORE INSERT ON seen", "RAISE NOTICE '%', greet(); RETURN NEW;")
    clerk.execute("CREATE FUNCTION greet() RETURNS text RETURN 'mine'")
    assert clerk.hears("UPDATE parent SET id = 'm'") == ["public"]


def test_a_cascade_is_not_credited_to_another_write_of_the_statement(db, clerk):
    clerk.execute("""CREATE TABLE source (id text PRIMARY KEY); INSERT INTO source VALUES ('k'); INSERT INTO own VALUES ('k');
        ALTER TABLE own ADD FOREIGN KEY (c1) REFERENCES source ON UPDATE CASCADE""")
    db.constrain("top(X) -> top(X)")
    (heard,) = db.hears("WITH changed AS (UPDATE mine.source SET id = 'm' RETURNING id) INSERT INTO top TABLE changed")
    assert heard.startswith(clerk.info.user)


def test_a_fold_runs_the_triggers_and_defaults_of_other_owners_as_these(db, clerk):
    db.execute("""
        CREATE TABLE team (id text PRIMARY KEY, colour text); SELECT chase_register('team', unknowns => '{"id": "label"}');
        INSERT INTO team VALUES ('_:1', 'blue');
        GRANT REFERENCES ON team TO PUBLIC""")
    clerk.execute("""
        CREATE TABLE fan (team text REFERENCES team); INSERT INTO fan VALUES ('_:1');
        CREATE FUNCTION who_else() RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE '%', current_user; RETURN ''; END $$;
        CREATE TABLE t (x text, memo text DEFAULT who_else()); SELECT chase_register('t', '{x}', '{"x": "label"}');
        INSERT INTO t VALUES ('_:2', NULL)""")
    clerk.trigger("before", "BEFORE UPDATE ON fan", WHO)
    clerk.trigger("after", "AFTER UPDATE ON fan", WHO)
    heard = db.hears("INSERT INTO team VALUES ('T1', 'blue'); INSERT INTO mine.t VALUES ('k', NULL)")
    assert [message.split()[0] for message in heard] == [clerk.info.user] * 3


def test_two_roles_cannot_give_one_label_two_values(db, clerk):
    clerk.execute(
        f"CREATE TABLE t (k int, v text); SELECT chase_register('t'); {IMPORT_LABELS}; INSERT INTO t VALUES (1, '_:1'), (2, '_:1')"
    )
    body = "UPDATE mine.t SET v = 'w' WHERE k = 2 AND NEW.k = 1; RETURN NULL;"
    db.trigger("second", "AFTER UPDATE ON mine.t", body, options="SECURITY DEFINER")
    with pytest.raises(errors.CheckViolation, match="two values"):
        clerk.execute("UPDATE t SET v = 'v' WHERE k = 1")
