"""What each release stored opens in this one."""

import shutil

import pytest
from harness import ROOT, Server

RELEASES = sorted(path.name for path in (ROOT / "pg_test/fixtures").iterdir())
OBJECTS = """
    SELECT pg_describe_object(classid, objid, 0), CASE WHEN classid = 'pg_proc'::regclass THEN pg_get_functiondef(objid) END,
        ARRAY(SELECT attname || ' ' || atttypid::regtype FROM pg_attribute WHERE attrelid = objid ORDER BY attnum)
    FROM pg_depend JOIN pg_extension e ON e.oid = refobjid WHERE deptype = 'e' AND extname = 'chase_update' ORDER BY 1"""


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("route", ["update", "restore"])
def test_a_release_opens_whole_and_updates_go_on(db, release, route):
    fixture = ROOT / "pg_test/fixtures" / release
    with Server().start("fsync = off") as server, server.connect() as old:
        if route == "update":
            (control,) = server.directory.glob("root/**/chase_update.control")
            shutil.copy(fixture / f"chase_update--{release}.sql", control.parent)
            old.execute(f"CREATE EXTENSION chase_update VERSION '{release}'")
        server.run("psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-f", fixture / "dump.sql")
        old.execute("ALTER EXTENSION chase_update UPDATE")
        assert old.rows(OBJECTS) == db.rows(OBJECTS)
        assert old.problems() == []

        # Each fold is found only through keys that the release wrote.
        assert old.insert({"authors": ["Åsa", "P1"]})["deleted"] == {
            "authors": [["Åsa", "_:2"]],
            "publication": [["_:2"]],
        }
        old.execute("INSERT INTO note SELECT *, 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 2024 FROM event")
        assert old.rows("SELECT year FROM note") == [(2024,)]
        assert old.insert({"customers": [42, "Ann", None]})["counts"] == {"inserted": 1, "deleted": 1}
        assert old.insert({"researcher": ["Bo"]})["inserted"]["authors"] == [["Bo", "_:10"]]
        assert old.delete({"customers": {"id": 42}})["deleted"]["orders"] == [[1, 42, 19.9]]
        old.execute("DELETE FROM researcher")
        assert (old.problems(), old.one("SELECT count(*) FROM chase_nulls")) == ([], 0)
