"""Hard inputs end in a right result or a clear refusal, under a 2 GB cap on the backend's memory."""

import re
from pathlib import Path

import psycopg
import pytest
from psycopg import errors

from bench.common import UNIVERSITY
from bench.limits import ENDLESS, LONG_WORK, SETTINGS


@pytest.fixture
def db(db):
    db.execute("SET client_min_messages = error")
    # The backend belongs to another user if the tests run as root, so it sets its own limit.
    db.execute(f"COPY (SELECT) TO PROGRAM 'cat >/dev/null; prlimit --pid {db.info.backend_pid} --as={2 << 30}'")
    assert re.search(rf"Max address space\s+{2 << 30}", Path(f"/proc/{db.info.backend_pid}/limits").read_text())
    return db


def chain(length, start):
    return {"e": [[start if i == 0 else f"_:n{i}", f"_:n{i + 1}"] for i in range(length)]}


def test_a_clique_of_40_nulls_is_stored_and_folds_onto_a_loop(db):
    db.constrain("e(X, Y) -> e(X, Y)")
    clique = [[f"_:n{i}", f"_:n{j}"] for i in range(40) for j in range(40) if i != j]
    assert db.insert({"e": clique})["counts"]["inserted"] == 1560
    assert db.insert({"e": ["a", "a"]})["counts"]["deleted"] == 1560


def test_endless_branching_is_rejected_at_the_bound(db):
    db.constrain(ENDLESS)
    with pytest.raises(errors.CheckViolation):
        db.insert({"n": ["a"]})


@pytest.mark.parametrize("memory", ["50MB", pytest.param("1GB", marks=pytest.mark.stress)])
def test_endless_branching_without_a_useful_bound_hits_a_limit(db, memory):
    db.constrain(ENDLESS)
    db.execute(f"SET chase_update.max_null_degree = 1000; SET chase_update.max_memory = '{memory}'")
    with pytest.raises(errors.ProgramLimitExceeded, match="chase_update.max_"):
        db.insert({"n": ["a"]})


@pytest.mark.parametrize("length", [5000, pytest.param(100_000, marks=pytest.mark.stress)])
def test_a_long_chain_of_nulls_from_a_constant_is_stored_and_folds(db, length):
    db.constrain("e(X, Y) -> e(X, Y)")
    assert db.insert(chain(length, "a"))["counts"]["inserted"] == length
    assert db.one("SELECT count(*) FROM chase_linked_nulls('_:1')") == length
    assert db.insert({"e": ["a", "a"]})["counts"]["deleted"] == length


@pytest.mark.stress
def test_a_long_chain_without_a_constant_is_refused(db):
    db.constrain("e(X, Y) -> e(X, Y)")
    with pytest.raises(errors.ProgramLimitExceeded, match="max_search_steps"):
        db.insert(chain(100_000, "_:first"))


def test_a_request_nested_10000_deep_is_refused(db):
    db.constrain("e(X, Y) -> e(X, Y)")
    with pytest.raises(psycopg.Error) as caught:
        db.execute("SELECT chase_insert(%s)", ['{"e": ' + "[" * 10_000 + "]" * 10_000 + "}"])
    assert caught.value.sqlstate in ("22023", "54001")


def test_100_mb_of_constraints_is_refused(db):
    with pytest.raises(errors.ProgramLimitExceeded, match="4 MB"):
        db.execute("SELECT chase_add_constraints(repeat('a(X) -> b(X).', 8000000))")


def test_a_body_of_1000_atoms_is_matched(db):
    db.constrain(", ".join(f"e(X{i}, X{i + 1})" for i in range(1000)) + " -> far(X0, X1000)")
    assert db.insert({"e": ["a", "a"]})["inserted"]["far"] == [["a", "a"]]


@pytest.mark.parametrize("work", LONG_WORK)
def test_every_loop_answers_to_statement_timeout(db, work):
    db.constrain(ENDLESS)
    db.execute(f"{SETTINGS}; SET statement_timeout = 200")
    with pytest.raises(errors.QueryCanceled):
        db.execute(LONG_WORK[work])
    db.execute("RESET statement_timeout")
    assert not any(db.tables().values())


@pytest.mark.parametrize("calls", [4000, pytest.param(100_000, marks=pytest.mark.stress)])
def test_many_calls_in_one_transaction_take_no_more_work_or_memory(db, calls):
    db.constrain(UNIVERSITY)

    def run(first, last):
        """The most probes that a call took, and the backend's private memory in kB."""
        probes = db.one(f"""
            SELECT max((chase_insert(request) #>> '{{stats,probes}}')::int) FROM generate_series({first}, {last}) i, LATERAL (
                VALUES (jsonb_build_object('researcher', ARRAY['R' || i])), (jsonb_build_object('authors', ARRAY['R' || i, 'P' || i]))) r (request)""")
        return probes, int(re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{db.info.backend_pid}/status").read_text())[1])

    with db.transaction():
        early, late = run(1, calls // 20), run(calls // 20 + 1, calls // 2)
    assert late[0] <= early[0] + 4
    # PostgreSQL itself keeps some 50 bytes for each row that a transaction inserts and then deletes.
    assert late[1] - early[1] < 512 + calls * 0.1
    assert db.one("SELECT count(*) FROM authors") == calls // 2


def test_long_work_reports_its_progress(db):
    db.constrain("e(X, Y) -> e(X, Y)")
    notices = []
    db.add_notice_handler(lambda notice: (notices.append(notice.message_primary), db.cancel()))
    db.execute("SET client_min_messages = notice; SET chase_update.progress_interval = 1")
    db.execute("SET chase_update.max_search_steps = 2000000000")
    with pytest.raises(errors.QueryCanceled):
        db.insert(chain(50_000, "_:first"))
    assert re.fullmatch(r"chase_update: \d+ rows read and 0 written after \d+ s", notices[0])
