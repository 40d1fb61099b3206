"""Each table's definition is cached and invalidated on its own."""

import pytest

pytestmark = pytest.mark.usefixtures("checked")

READ = """SELECT sum(pg_stat_get_xact_tuples_fetched(indexrelid))::int FROM pg_index
    WHERE indrelid IN ('pg_attribute'::regclass, 'pg_constraint'::regclass)"""


def adopt_pairs(db, numbers):
    for n in numbers:
        db.execute(f"""
            CREATE TABLE parent{n} (id int PRIMARY KEY, name text NOT NULL);
            CREATE TABLE child{n} (id int, parent int REFERENCES parent{n}); SELECT chase_adopt('child{n}')""")


@pytest.mark.parametrize(
    "statement",
    [
        "INSERT INTO child0 VALUES (1, 1)",
        """SELECT chase_insert('{"child0": [1, 1]}')""",
        "ALTER TABLE parent0 ADD note text",
        "CREATE TABLE extra (parent int REFERENCES parent0); SELECT chase_adopt('extra')",
    ],
)
def test_a_new_session_reads_no_more_of_the_catalogs_among_many_tables_than_among_few(server, db, statement):
    def rows_read():
        with server.connect(db.info.dbname) as fresh, fresh.transaction(force_rollback=True):
            before = fresh.one(READ)
            fresh.execute(statement)
            return fresh.one(READ) - before

    # With fewer tables the planner looks at other indexes of the catalogs.
    adopt_pairs(db, range(30))
    among_few = rows_read()
    adopt_pairs(db, range(30, 90))
    assert 0 < rows_read() <= among_few * 1.2


def test_a_change_to_one_table_leaves_the_others_cached(db, other):
    adopt_pairs(db, range(2))
    db.execute("INSERT INTO child0 VALUES (1, 1); INSERT INTO child1 VALUES (1, 1)")
    other.execute("ALTER TABLE parent1 ADD rank int NOT NULL DEFAULT 3")
    with db.transaction():
        before = db.one(READ)
        db.execute("INSERT INTO child0 VALUES (2, 2)")
        assert db.one(READ) == before
        db.execute("INSERT INTO child1 VALUES (2, 2)")
        assert db.one(READ) > before
    assert db.rows("SELECT id, rank FROM parent1 ORDER BY 1") == [(1, 3), (2, 3)]


@pytest.mark.parametrize("reveal", ["INSERT INTO b VALUES ('k', 'v')", "UPDATE b SET y = 'v'"])
def test_a_label_leads_to_a_table_that_the_session_has_not_opened(server, db, reveal):
    db.execute(
        "CREATE TABLE b (x text PRIMARY KEY, y text); CREATE TABLE apart (y text); SELECT chase_register('apart')"
    )
    db.constrain("a(X) -> b(X, _)")
    db.insert({"a": ["k"]})
    db.insert({"apart": ["_:1"], "b": ["j", "_:1"]})
    with server.connect(db.info.dbname) as fresh:
        fresh.execute(reveal)
    assert db.rows("TABLE apart") == [("v",)]


@pytest.mark.parametrize(
    "drop", ["ALTER TABLE parent0 DROP id CASCADE", "DROP TABLE parent0 CASCADE", "DROP TABLE child0, parent0 CASCADE"]
)
def test_a_drop_is_followed_in_a_table_that_only_the_dropped_key_led_to(db, drop):
    adopt_pairs(db, [0])
    db.execute("CREATE TABLE seen (id int); SELECT chase_add_constraints('parent0(id: I) -> seen(I)')")
    db.execute(f"INSERT INTO child0 VALUES (1, 1); {drop}; INSERT INTO seen VALUES (2)")
    assert db.rows("TABLE chase_constraints") == db.waiting() == []
    assert db.rows("SELECT FROM chase_relations WHERE relation NOT IN (SELECT oid FROM pg_class)") == []


@pytest.fixture
def linked(db):
    db.execute("; ".join(f"CREATE TABLE {name} (k int)" for name in "abcd"))
    db.constrain("ab: a(K) -> b(K). bc: b(K) -> c(K). dc: d(K) -> c(K)")


@pytest.mark.usefixtures("linked")
@pytest.mark.parametrize(
    "write",
    [
        """SELECT chase_insert('{"a": [1], "d": [2]}')""",
        "WITH x AS (INSERT INTO d VALUES (2)) INSERT INTO a VALUES (1)",
    ],
)
def test_a_writer_keeps_its_tables_when_the_link_between_them_is_dropped(db, other, write):
    db.after("SELECT chase_drop_constraint('bc')", other, write)
    assert (db.rows("TABLE b"), db.rows("TABLE c")) == ([(1,)], [(2,)])


@pytest.mark.usefixtures("linked")
def test_a_pending_update_does_so_too(db, other):
    with other.transaction():
        other.execute("SET LOCAL chase_update.timing = 'commit'; INSERT INTO a VALUES (1); INSERT INTO d VALUES (2)")
        db.execute("SELECT chase_drop_constraint('bc')")
    assert (db.rows("TABLE b"), db.rows("TABLE c")) == ([(1,)], [(2,)])


@pytest.mark.usefixtures("linked")
def test_a_replacement_may_name_a_table_that_only_the_old_constraint_led_to(db):
    db.execute("SELECT chase_add_constraints('ab: a(K) -> b(K). bc: c(K), K > 5 -> false', replace => true)")
    db.execute("INSERT INTO a VALUES (7)")
    assert (db.rows("TABLE b"), db.rows("TABLE c")) == ([(7,)], [])
