"""The programs in examples/, run as a user runs them."""

import json
import os
import subprocess
import sys
import time

import pytest
from harness import ROOT

EXAMPLES = ROOT / "examples"


@pytest.fixture(scope="session", params=["python", "rust"])
def client(request):
    """The command of an example client, without its connection string."""
    if request.param == "python":
        return [sys.executable, EXAMPLES / "client.py"]
    target = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
    manifest = EXAMPLES / "rust/Cargo.toml"
    subprocess.run(["cargo", "build", "--locked", "--manifest-path", manifest, "--target-dir", target], check=True)
    return [target / "debug/chase_client"]


def address(db):
    return f"host={db.info.host} port={db.info.port} user={db.info.user} dbname={db.info.dbname}"


def start(server, *command):
    return subprocess.Popen(command, env=server.env, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def finish(process):
    try:
        output, errors = process.communicate(timeout=60)
    finally:
        process.kill()
    return process.returncode, output, errors


def assert_tells_the_story(output):
    guessed, learnt, answer, deleted = map(json.loads, output.splitlines())
    [[label]] = guessed["inserted"]["publication"]
    assert guessed["inserted"]["authors"] == [["Nils", label]]
    assert learnt["deleted"] == {"authors": [["Nils", label]], "publication": [[label]]}
    assert answer == {"paper": "P235"}
    assert deleted["deleted"] == {"authors": [["Nils", "P235"]], "researcher": [["Nils"]]}


def test_client_can_run_twice(server, db, client):
    for _ in range(2):
        status, output, errors = finish(start(server, *client, address(db)))
        assert (status, errors) == (0, "")
        assert_tells_the_story(output)
    assert db.tables() == {"authors": [], "researcher": [], "publication": [("P235",)]}


def test_client_retries_when_another_writer_commits_first(server, db, other, client):
    db.constrain("pet(X) -> animal(X). pet(X), researcher(X) -> false")
    with other.transaction():
        other.execute("TRUNCATE researcher")
        other.insert({"pet": ["Rex"]})
        process = start(server, *client, address(db))
        # Once the client waits it has its snapshot, which this commit then makes too old.
        deadline = time.monotonic() + 60
        waiting = "SELECT count(*) FROM pg_stat_activity WHERE %s = ANY (pg_blocking_pids(pid))"
        while not db.one(waiting, other.info.backend_pid):
            assert process.poll() is None and time.monotonic() < deadline, finish(process)
            time.sleep(0.01)
    status, output, errors = finish(process)
    assert (status, errors) == (0, "retrying after 40001\n")
    assert_tells_the_story(output)
    assert db.tables()["animal"] == [("Rex",)]
    assert db.problems() == []


def test_client_gives_up_in_the_end(server, db, client):
    db.execute("""
        CREATE FUNCTION collide() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE serialization_failure; END';
        CREATE TABLE researcher (name text);
        CREATE TRIGGER collide BEFORE INSERT ON researcher FOR EACH ROW EXECUTE FUNCTION collide()""")
    status, output, errors = finish(start(server, *client, address(db)))
    assert (status, output) == (1, "")
    assert errors.startswith("retrying after 40001\n" * 7 + "error: ")


def test_client_does_not_retry_other_errors(server, db, client):
    db.execute("DROP EXTENSION chase_update")
    status, output, errors = finish(start(server, *client, address(db)))
    assert (status, output) == (1, "")
    assert errors.startswith("error: ") and "chase_add_constraints" in errors


SCENARIO = {
    "dependencies/tiny.st-tgds.txt": "src_Chair(?X) -> Chair(?X) .\nsrc_headOf(?X,?Y) -> headOf(?X,?Y) .\n",
    "dependencies/tiny.t-tgds.txt": "Chair(?X) -> headOf(?X,?Y), Department(?Y) .\nheadOf(?X,?Y) -> Department(?Y) .\n",
    "data/small/src_Chair.csv": "Ann-1\nBob\n\n",
    "data/small/src_headOf.csv": 'Ann-1,"Maths, pure"\nZoë,_:x\n',
    "queries/q1.txt": "q1(?X) <-\n    headOf(?X,?Y) .\n",
    "queries/q2.txt": "q2(?Y) <- Department(?Y) .\n",
    "queries/q3.txt": "q3(?Y) <- headOf(Ann-1,?Y) .\n",
}


@pytest.fixture
def load(server, db, tmp_path):
    """Writes the scenario with some files changed, or left out as None, and runs the loader on it."""

    def run(changes, *options):
        for name, content in (SCENARIO | changes).items():
            if content is not None:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        loader = [sys.executable, EXAMPLES / "load_chasebench.py"]
        return finish(start(server, *loader, tmp_path, "--connection", address(db), *options))

    return run


@pytest.mark.parametrize("mark, newline", [("", "\n"), ("\ufeff", "\r\n"), ("", "\r")], ids=["lf", "bom-crlf", "cr"])
def test_loader_counts_certain_answers(db, load, mark, newline):
    db.execute("DROP EXTENSION chase_update")
    changes = {name: mark + text.replace("\n", newline) for name, text in SCENARIO.items()}
    assert load(changes, "--queries") == (0, "read 4 rows, inserted 12, deleted 0\nq1 3\nq2 2\nq3 1\n", "")
    heads = dict(db.tables()["headof"])
    assert db.one("SELECT chase_is_null(%s)", heads.pop("Bob"))
    assert heads == {"Ann-1": "Maths, pure", "Zoë": "_:x"}
    assert db.problems() == []
    assert load(changes) == (0, "read 4 rows, inserted 0, deleted 0\n", "")


def test_loader_takes_the_size_asked_for(db, load):
    assert load({"data/large/src_Chair.csv": "Eve\n"}, "--size", "large")[0] == 0
    assert db.tables()["chair"] == [("Eve",)]


def test_loader_takes_data_without_sizes_and_empty_files(db, load):
    changes = {name: None for name in SCENARIO if name.startswith("data/")}
    changes |= {"data/src_Chair.csv": "Eve\n", "data/src_headOf.csv": "", "dependencies/tiny.t-tgds.txt": "\n"}
    assert load(changes) == (0, "read 1 rows, inserted 2, deleted 0\n", "")


def test_loader_takes_equalities_and_the_queries_of_a_size(db, load):
    changes = {
        "dependencies/tiny.t-egds.txt": "Chair(?X), headOf(?X,?Y),\nheadOf(?Z,?D), Chair(?Z) ->\n    ?Y = ?D .",
        "queries/small/q4.txt": 'q4(?X) <- headOf(?X,"Maths, pure") .',
    }
    assert load(changes, "--queries") == (0, "read 4 rows, inserted 11, deleted 0\nq4 2\n", "")
    assert dict(db.tables()["headof"]) == {"Ann-1": "Maths, pure", "Bob": "Maths, pure", "Zoë": "_:x"}


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"dependencies/tiny.st-tgds.txt": None, "dependencies/tiny.t-tgds.txt": None}, ["no *tgds.txt files"]),
        ({"dependencies/tiny.t-tgds.txt": "\nChair(?X) -> ."}, ["tiny.t-tgds.txt: ", "line 2"]),
        ({"data/large/src_Chair.csv": "Eve\n"}, ["choose --size from large, small"]),
        ({"data/small/src_headOf.csv": "a,b\nc\n"}, ["src_headOf.csv:2: expected 2 fields"]),
        ({"data/small/src_headOf.csv": 'a,"b\n'}, ["src_headOf.csv:1: "]),
        ({"data/small/src_headOf.csv": "a,b,c\n"}, ["small: ", "src_headOf"]),
        ({"data/small/src_Chair.csv": b"Zo\xeb\n"}, ["src_Chair.csv: not UTF-8"]),
        ({"data/small/src_Chairs.csv": "Eve\n"}, ["small: ", "src_Chairs"]),
        ({"queries/q2.txt": "q2(?X) <- Dean(?X) ."}, ["q2.txt: ", "dean"]),
    ],
)
def test_loader_says_what_is_wrong_and_loads_nothing(db, load, changes, words):
    status, output, errors = load(changes, "--queries")
    assert (status, output) == (1, "")
    assert errors.startswith("error: ") and all(word in errors for word in words), errors
    assert db.tables() == {}
