"""What runs as a table's owner lends nothing to the caller, and a caller's code runs as nobody else."""

import pytest
from psycopg import errors

pytestmark = pytest.mark.usefixtures("checked")

SIGN = "RAISE NOTICE '%', current_user; RETURN NULL;"


def watch_ports(client, name, when, body, each="ROW"):
    """A trigger that fires for placeholders too."""
    client.trigger(name, f"{when} INSERT ON ports", body, each)
    client.execute(f'ALTER TABLE ports ENABLE ALWAYS TRIGGER "{name}"')


# Triggers fire in the order of their names, and a deferred unique key has one of its own.
@pytest.mark.parametrize("name", [" first", "#log", "Log", "~last"])
@pytest.mark.parametrize("unique", ["", "UNIQUE DEFERRABLE INITIALLY DEFERRED"])
def test_a_parents_trigger_is_restricted_whatever_its_name(db, name, unique):
    db.execute(f"""
        CREATE TABLE ports (id int PRIMARY KEY, code text {unique}); CREATE TABLE calls (port int REFERENCES ports);
        SELECT chase_adopt()""")
    watch_ports(db, name, "AFTER", "CREATE TEMP TABLE left_behind (x int); RETURN NULL;")
    with pytest.raises(errors.InsufficientPrivilege, match="temporary table within security-restricted operation"):
        db.execute("INSERT INTO calls VALUES (5)")
    assert db.tables() == {"ports": [], "calls": []}


@pytest.mark.parametrize("planned_before", [False, True])
def test_a_plan_made_past_forced_row_security_is_not_left_to_the_session(db, clerk, planned_before):
    clerk.execute("""
        CREATE TABLE ports (id int PRIMARY KEY, open bool); CREATE TABLE calls (port int REFERENCES ports);
        SELECT chase_adopt(); INSERT INTO ports VALUES (1, true), (2, false);
        CREATE POLICY only_open ON ports USING (open); ALTER TABLE ports ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE FUNCTION visible() RETURNS int[] LANGUAGE plpgsql SET search_path = mine
            AS $$ BEGIN RETURN ARRAY(SELECT id FROM ports ORDER BY 1); END $$""")
    watch_ports(clerk, "look", "AFTER", "RAISE NOTICE 'looked'; PERFORM visible(); RETURN NULL;", "STATEMENT")
    if planned_before:
        assert clerk.one("SELECT visible()") == [1]
    with clerk.transaction():
        assert clerk.hears("INSERT INTO calls VALUES (5)") == ["looked"]
        assert clerk.one("SELECT visible()") == [1]
    assert clerk.one("SELECT visible()") == [1]
    assert db.rows("SELECT id FROM mine.ports ORDER BY 1") == [(1,), (2,), (5,)]


@pytest.mark.parametrize("volatility", ["STABLE", "VOLATILE"])
def test_a_default_runs_under_the_search_path_of_the_adoption(db, other, volatility):
    db.execute(f"""
        CREATE SCHEMA sea; SET search_path = sea, public; CREATE TABLE registry AS SELECT 'NO' AS flag;
        CREATE FUNCTION usual_flag() RETURNS text {volatility} LANGUAGE sql AS 'SELECT flag FROM registry';
        CREATE TABLE ports (id int PRIMARY KEY, flag text NOT NULL DEFAULT usual_flag());
        CREATE TABLE calls (port int REFERENCES ports); SELECT chase_adopt(); INSERT INTO calls VALUES (5)""")
    other.execute("CREATE TEMP TABLE registry AS SELECT 'XX' AS flag; INSERT INTO sea.calls VALUES (6)")
    assert db.rows("TABLE ports ORDER BY 1") == [(5, "NO"), (6, "NO")]


@pytest.mark.parametrize("when", ["BEFORE", "AFTER"])
def test_set_constraints_in_a_parents_trigger_does_not_run_the_callers_triggers_as_the_owner(db, clerk, when):
    db.execute(f"""
        CREATE TABLE ports (id int PRIMARY KEY); CREATE TABLE calls (port int REFERENCES ports);
        GRANT INSERT ON calls TO {clerk.info.user}; SELECT chase_adopt()""")
    watch_ports(db, "settle", when, "SET CONSTRAINTS ALL IMMEDIATE; RETURN NEW;")
    clerk.execute(f"""
        CREATE TABLE diary (day int); CREATE FUNCTION signed() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {SIGN} END $$;
        CREATE CONSTRAINT TRIGGER signed AFTER INSERT ON diary INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION signed()""")
    heard, both = [], "INSERT INTO diary VALUES (1); INSERT INTO calls VALUES (5)"
    clerk.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    with pytest.raises(errors.InsufficientPrivilege, match="SET CONSTRAINTS within security-restricted operation"):
        clerk.execute(both)
    assert (heard, db.rows("TABLE ports")) == ([], [])
    db.execute("INSERT INTO ports VALUES (5)")
    clerk.execute(both)
    assert heard == [clerk.info.user]


# A user's trigger that comes after ours makes an update wait for a trigger that we queue. From PostgreSQL 18 on,
# that one runs as the role which queued it.
def test_an_update_that_resumes_after_a_users_trigger_keeps_the_detail_of_its_error(clerk):
    clerk.execute("CREATE TABLE bids (sum int); CREATE TABLE prices (sum int CHECK (sum < 1000))")
    clerk.constrain("bids(S) -> prices(S)")
    clerk.trigger("zz_idle", "AFTER INSERT ON bids", "RETURN NULL;", "STATEMENT")
    with pytest.raises(errors.CheckViolation) as caught:
        clerk.execute("INSERT INTO bids VALUES (5000)")
    assert caught.value.diag.message_detail == "Failing row contains (5000)."


def test_a_load_that_resumes_after_a_users_trigger_handles_its_values_as_the_writer(clerk):
    clerk.execute("""
        CREATE FUNCTION signed(numeric) RETURNS bool LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE '%', current_user; RETURN true; END $$;
        CREATE DOMAIN amount AS numeric CHECK (signed(VALUE)); CREATE TABLE bids (sums amount[]); CREATE TABLE prices (sums amount[])""")
    for table in "bids", "prices":
        clerk.trigger(f"zz_{table}", f"AFTER INSERT ON {table}", SIGN, "STATEMENT")
    clerk.constrain("bids(S) -> prices(S)")
    clerk.execute("SET chase_update.batch_size = 1")
    assert set(clerk.hears("INSERT INTO bids VALUES ('{7.5}'), ('{7.50}'), ('{8}')")) == {clerk.info.user}
    assert clerk.rows("SELECT sums[1]::float8 FROM prices ORDER BY 1") == [(7.5,), (8,)]


@pytest.mark.parametrize(
    "call",
    [
        "SELECT chase_repair()",
        "SELECT chase_check()",
        "TABLE chase_stats",
        "SELECT chase_graph()",
        "SELECT chase_linked_nulls('_:1')",
        """SELECT chase_explain_insert('{"mine.draft": [1, "done"]}')""",
    ],
)
def test_a_look_at_every_relation_runs_no_index_predicate_as_the_caller(db, clerk, call):
    clerk.execute("""
        CREATE FUNCTION tell() RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE '%', current_user; RETURN true; END $$;
        CREATE TABLE job (id int); CREATE TABLE draft (job int, body text); SELECT chase_add_constraints('job(J) -> draft(J, _)');
        CREATE INDEX ON job (id) WHERE tell(); CREATE INDEX ON draft (job) WHERE tell(); INSERT INTO job VALUES (1)""")
    assert set(db.hears(call)) == {clerk.info.user}


def test_a_superuser_can_link_tables_whose_owner_may_not_use_one_of_their_schemas(db, clerk):
    db.execute(f"""
        CREATE SCHEMA closed; CREATE TABLE job (id text); CREATE TABLE closed.draft (job text); INSERT INTO job VALUES ('j');
        ALTER TABLE job OWNER TO {clerk.info.user}; ALTER TABLE closed.draft OWNER TO {clerk.info.user};
        SELECT chase_add_constraints('job(J) -> closed.draft(J)'), chase_repair()""")
    assert db.rows("TABLE closed.draft") == [("j",)]
