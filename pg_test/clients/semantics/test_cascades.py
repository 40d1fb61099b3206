"""Plain SQL gives up a user's row only through a written [-], and a question gives up none."""

import pytest
from psycopg import errors

pytestmark = pytest.mark.usefixtures("checked")

UNMARKED = "lent: loans(book: B) -> books(id: B)"
MARKED = "lent: [-] loans(book: B) -> books(id: B)"
BOOKS = "INSERT INTO books VALUES (1, NULL), (2, 1851)"
LOANS = [(1, "Ida"), (1, "Uno"), (2, "Eva")]


@pytest.fixture
def db(db):
    db.execute(f"""
        CREATE TABLE books (id int PRIMARY KEY, printed int); CREATE TABLE loans (book int, reader text);
        {BOOKS}; INSERT INTO loans VALUES (1, 'Ida'), (1, 'Uno'), (2, 'Eva')""")
    return db


@pytest.mark.parametrize(
    "deletion",
    [
        "DELETE FROM books WHERE id = 1",
        "MERGE INTO books USING (SELECT) s ON id = 1 WHEN MATCHED THEN DELETE",
        "SET LOCAL chase_update.timing = 'commit'; DELETE FROM books WHERE id = 1",
    ],
)
def test_plain_sql_does_not_cascade_through_a_constraint_without_a_mark(db, deletion):
    db.constrain(UNMARKED)
    before = db.tables()
    with pytest.raises(errors.CheckViolation, match="lent") as caught:
        db.execute(deletion)
    for way_on in "[-]", "chase_delete", "timing = 'commit'":
        assert way_on in caught.value.diag.message_hint
    assert db.tables() == before


def test_chase_delete_cascades_without_a_mark(db):
    db.constrain(UNMARKED)
    assert db.delete({"books": {"id": 1}})["counts"] == {"inserted": 0, "deleted": 3}
    assert db.tables() == {"books": [(2, 1851)], "loans": [(2, "Eva")]}


def test_adding_the_constraint_again_with_a_mark_lets_plain_sql_cascade_with_a_notice(db):
    db.constrain(UNMARKED)
    db.constrain(MARKED)
    assert "[-]" in db.one("SELECT rule FROM chase_constraints")
    (notice,) = db.hears("DELETE FROM books WHERE id = 1")
    assert "2 rows of loans" in notice
    assert db.tables() == {"books": [(2, 1851)], "loans": [(2, "Eva")]}


def test_a_cascade_is_rejected_whole_at_the_first_constraint_without_a_mark(db):
    db.execute("CREATE TABLE fines (reader text); INSERT INTO fines VALUES ('Ida')")
    db.constrain(f"{MARKED}. fined: fines(R) -> loans(1, R)")
    before = db.tables()
    with pytest.raises(errors.CheckViolation, match="fined"):
        db.execute("DELETE FROM books WHERE id = 1")
    assert db.tables() == before


def test_reloading_a_parent_with_an_empty_column_does_not_take_its_children(db):
    db.constrain(UNMARKED)
    with pytest.raises(errors.CheckViolation, match="lent"):
        db.execute(f"DELETE FROM books; {BOOKS}")
    assert db.tables()["loans"] == LOANS


@pytest.mark.parametrize("rule", [UNMARKED, MARKED])
def test_with_timing_at_commit_the_reload_changes_nothing(db, rule):
    db.constrain(rule)
    db.execute(f"SET LOCAL chase_update.timing = 'commit'; DELETE FROM books; {BOOKS}")
    assert db.tables() == {"books": [(1, None), (2, 1851)], "loans": LOANS}


@pytest.mark.parametrize("question", ["chase_check()", "chase_placeholders()", "chase_query('q(R) <- loans(_, R)')"])
def test_a_question_does_not_run_a_pending_deletion_that_would_cascade(db, question):
    db.constrain(MARKED)
    with db.transaction():
        db.execute("SET LOCAL chase_update.timing = 'commit'; DELETE FROM books")
        with pytest.raises(errors.ObjectInUse, match="would cascade is pending"), db.transaction():
            db.execute(f"SELECT * FROM {question}")
        db.execute(BOOKS)
        db.execute(f"SELECT * FROM {question}")
    assert db.tables() == {"books": [(1, None), (2, 1851)], "loans": LOANS}


def test_a_question_runs_a_pending_update_that_gives_up_nothing(db):
    db.constrain(MARKED)
    with db.transaction():
        db.execute("SET LOCAL chase_update.timing = 'commit'; INSERT INTO loans VALUES (3, 'Eva')")
        assert db.problems() == []
        assert db.rows("TABLE books ORDER BY 1") == [(1, None), (2, 1851), (3, None)]


def test_under_chase_delete_a_foreign_keys_action_cascades_and_a_triggers_statement_does_not(db):
    db.execute("""
        CREATE TABLE hall (id int PRIMARY KEY); CREATE TABLE seat (id int, hall int REFERENCES hall ON DELETE CASCADE);
        CREATE TABLE ticket (seat int, hall int); CREATE TABLE memo (n int);
        SELECT chase_register('hall'), chase_register('memo'), chase_add_constraints('ticket(S, H) -> seat(S, H)');
        INSERT INTO hall VALUES (1); INSERT INTO ticket VALUES (7, 1); INSERT INTO memo VALUES (1)""")
    db.trigger("clear", "AFTER DELETE ON memo", "DELETE FROM seat; RETURN NULL;")
    with pytest.raises(errors.CheckViolation, match=r"whose \[-\] is written"):
        db.delete({"memo": [1]})
    assert db.delete({"hall": [1]})["deleted"]["ticket"] == [[7, 1]]
