"""Each table's definition is cached and invalidated on its own."""

import pytest

pytestmark = pytest.mark.usefixtures("checked")

READ = "SELECT sum(pg_stat_get_xact_tuples_fetched(indexrelid))::int FROM pg_index WHERE indrelid = 'pg_attribute'::regclass"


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
def test_a_new_session_reads_no_more_columns_among_many_tables_than_among_few(server, db, statement):
    def columns_read():
        with server.connect(db.info.dbname) as fresh, fresh.transaction(force_rollback=True):
            before = fresh.one(READ)
            fresh.execute(statement)
            return fresh.one(READ) - before

    adopt_pairs(db, range(2))
    among_few = columns_read()
    adopt_pairs(db, range(2, 30))
    assert 0 < columns_read() <= among_few * 1.2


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
