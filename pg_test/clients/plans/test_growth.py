"""An update's work, counted and not timed, does not grow with the database."""

import pytest

from bench import growth

# Rows that the transaction has read from all tables, bookkeeping included.
ROWS_READ = "SELECT sum(seq_tup_read + coalesce(idx_tup_fetch, 0))::int FROM pg_stat_xact_user_tables"


def work(db, update, number):
    """The report's counts, and the rows read."""
    before = db.one(ROWS_READ)
    report = db.one(f"SELECT {update.call()} FROM abs({number}) i")
    assert report["counts"] == {"inserted": update.inserted, "deleted": update.deleted}
    return report["stats"] | {"rows read": db.one(ROWS_READ) - before}


@pytest.mark.parametrize("data", growth.DATA, ids=lambda data: data.name)
def test_work_stays_flat_under_plans_made_for_empty_tables(db, data):
    db.constrain(data.rules)
    db.execute("VACUUM ANALYZE")
    measured = []
    for nulls in 1000, 20_000:
        with db.transaction(force_rollback=True):
            db.execute(data.load(nulls))
            measured.append([work(db, update, 10 + number) for number, update in enumerate(data.updates)])
    for update, small, large in zip(data.updates, *measured, strict=True):
        assert large["matches_fired"] == small["matches_fired"], update.name
        assert large["blocks_tried"] <= small["blocks_tried"] + 1, update.name
        assert large["probes"] <= small["probes"] * 1.5 + 5, (update.name, small, large)
        assert large["rows read"] <= small["rows read"] * 1.5 + 20, (update.name, small, large)


def test_the_planner_takes_the_right_one_of_the_users_indexes_on_an_empty_table(db):
    db.execute("""
        CREATE TABLE link (a int, b int); CREATE TABLE node (b int); CREATE INDEX ON link (b); CREATE INDEX ON link (a, b);
        SELECT chase_add_constraints('link(_, B) -> node(B)')""")
    db.execute("VACUUM ANALYZE")
    with db.transaction():
        db.insert({"link": [1, 1]})
        db.delete({"node": [1]})
        db.execute(
            "INSERT INTO link SELECT i, 0 FROM generate_series(1, 5000) i UNION ALL SELECT 0, i FROM generate_series(1, 5000) i"
        )
        entries = "SELECT sum(pg_stat_get_xact_tuples_returned(oid)), sum(pg_stat_get_xact_blocks_fetched(oid)) FROM pg_class WHERE relname ~ '^link'"
        before = db.rows(entries)[0]
        assert db.insert({"link": [9999, 0]})["counts"]["inserted"] == 1
        assert db.delete({"node": [7]})["counts"]["deleted"] == 2
        after = db.rows(entries)[0]
    assert after[0] - before[0] < 20 and after[1] - before[1] < 30


def test_an_update_locks_only_the_tables_it_reaches(db):
    db.constrain("a(X) -> b(X, Y)." + ".".join(f"other{i}(X) -> other{i + 1}(X)" for i in range(20)))
    db.insert({"a": ["k"]})
    with db.transaction():
        db.insert({"b": ["k", "v"]})
        assert db.rows("SELECT relation::regclass FROM pg_locks WHERE relation::regclass::text ~ '^other'") == []
