"""Users' text stays text, and a label carries neither values nor rights to a role that lacks them."""

import re

import pytest
from psycopg import errors

pytestmark = pytest.mark.usefixtures("checked")

WRITES = {
    "insert": "INSERT INTO scraps VALUES (2, '{}')",
    "update": "UPDATE scraps SET line = '{}'",
    "upsert": "INSERT INTO scraps VALUES (1, '') ON CONFLICT (id) DO UPDATE SET line = '{}'",
    "merge": "MERGE INTO scraps USING (SELECT) s ON false WHEN NOT MATCHED THEN INSERT VALUES (2, '{}')",
}
REVEALS = [
    "INSERT INTO lockers VALUES ('Ida', '4711')",
    "UPDATE lockers SET code = '4711'",
]


@pytest.fixture
def label(db):
    """The unknown code of a locker, in a table that only its owner may read."""
    db.execute("CREATE TABLE members (name text); CREATE TABLE lockers (member text PRIMARY KEY, code text)")
    db.constrain("members(M) -> lockers(M, Code)")
    db.execute("INSERT INTO members VALUES ('Ida')")
    return db.one("SELECT code FROM lockers")


def make_scraps(client, unknowns=None):
    client.execute("CREATE TABLE scraps (id int PRIMARY KEY, line text); INSERT INTO scraps VALUES (1, 'milk')")
    client.execute("SELECT chase_register('scraps', unknowns => %s)", [unknowns])


@pytest.mark.parametrize("write", WRITES)
def test_plain_sql_brings_no_label_into_a_column_that_did_not_ask_for_labels(db, clerk, label, write):
    make_scraps(db)
    db.execute(f"GRANT ALL ON scraps TO {clerk.info.user}")
    with pytest.raises(errors.InvalidParameterValue, match=f"the text {label} would read as a label in .*line"):
        clerk.execute(WRITES[write].format(label))
    db.execute(REVEALS[0])
    assert clerk.rows("TABLE scraps") == [(1, "milk")]


@pytest.mark.parametrize("write", WRITES)
def test_a_role_cannot_use_a_label_that_it_may_not_read(db, clerk, label, write):
    make_scraps(clerk, '{"line": "label"}')
    with pytest.raises(errors.InsufficientPrivilege, match=f"permission denied to use the label {label}"):
        clerk.execute(WRITES[write].format(label))
    db.execute(REVEALS[1])
    assert clerk.rows("TABLE scraps") == [(1, "milk")]


def test_nor_can_it_in_a_request(db, clerk, label):
    make_scraps(clerk)
    with pytest.raises(errors.InsufficientPrivilege, match="permission denied for table lockers"):
        clerk.insert({"scraps": [2, label]})
    db.execute(REVEALS[1])
    assert clerk.rows("TABLE scraps") == [(1, "milk")]


@pytest.mark.parametrize("reveal", REVEALS)
def test_the_value_of_a_label_reaches_another_owners_table_as_that_owner(db, clerk, label, reveal):
    db.execute(f"GRANT SELECT ON lockers TO {clerk.info.user}")
    make_scraps(clerk, '{"line": "label"}')
    clerk.execute(WRITES["insert"].format(label))
    clerk.trigger("sign", "BEFORE INSERT OR UPDATE ON scraps", "RAISE NOTICE '%', current_user; RETURN NEW;")
    assert db.hears(reveal) == [clerk.info.user]
    assert clerk.rows("TABLE scraps ORDER BY id") == [(1, "milk"), (2, "4711")]


@pytest.fixture
def posts(db):
    db.execute("CREATE TABLE users (name text); CREATE TABLE posts (writer text, words text)")
    db.constrain("posts(W, _) -> users(W)")
    db.execute("INSERT INTO posts VALUES ('Ida', 'first')")


def test_text_that_looks_like_a_label_is_refused_and_the_hinted_call_lets_it_in_as_text(db, posts):
    post = "INSERT INTO posts VALUES ('Ida', '_:31')"
    with pytest.raises(errors.InvalidParameterValue, match="the text _:31 would read as a label") as caught:
        db.execute(post)
    db.execute("SELECT " + re.search(r"If it is plain text, call (.*)\.$", caught.value.diag.message_hint)[1])
    db.execute(post)
    assert db.rows("SELECT words FROM posts ORDER BY 1") == [("_:31",), ("first",)]


def test_the_other_hinted_call_lets_it_in_as_a_label(db, posts):
    post = "INSERT INTO posts VALUES ('Uno', '_:31')"
    with pytest.raises(errors.InvalidParameterValue) as caught:
        db.execute(post)
    db.execute("SELECT " + re.search(r"call (.*) to let plain SQL write labels", caught.value.diag.message_hint)[1])
    db.execute(post)
    assert db.rows("SELECT atom FROM chase_linked_nulls('_:31')") == [(["Uno", "_:31"],)]


def test_copy_brings_no_label_either(db, posts):
    with pytest.raises(errors.InvalidParameterValue, match="_:31"), db.cursor().copy("COPY posts FROM STDIN") as copy:
        copy.write_row(["Ida", "_:31"])
    assert db.rows("TABLE posts") == [("Ida", "first")]


@pytest.mark.parametrize("words", ["_:", "_:x", "_:031", "_:31 ", "_31"])
def test_text_that_is_nearly_a_label_is_stored(db, posts, words):
    db.execute("INSERT INTO posts VALUES ('Ida', %s)", [words])
    assert db.rows("SELECT words FROM posts ORDER BY 1") == [(words,), ("first",)]


@pytest.mark.parametrize(
    "move",
    [
        "UPDATE posts SET writer = 'Eva' WHERE writer = 'Uno'",
        "DELETE FROM posts WHERE writer = 'Uno'; INSERT INTO posts VALUES ('Eva', '_:1')",
    ],
)
def test_a_row_keeps_its_label_or_moves_with_it(db, posts, move):
    db.insert({"posts": ["Uno", None]})
    db.execute(move)
    assert db.rows("TABLE posts ORDER BY 1") == [("Eva", "_:1"), ("Ida", "first")]


def test_a_label_that_was_written_in_advance_gets_no_value_of_a_table_that_its_owner_may_not_read(db, clerk):
    clerk.execute("""
        CREATE TABLE jotting (body text); SELECT chase_register('jotting', unknowns => '{"body": "label"}');
        INSERT INTO jotting VALUES ('_:3')""")
    db.execute("""
        CREATE TABLE vault (who text PRIMARY KEY, code text); INSERT INTO vault VALUES ('Ida', '_:3');
        SELECT chase_register('vault', unknowns => '{"code": "label"}')""")
    with pytest.raises(errors.InsufficientPrivilege, match="give a label's value to table mine.jotting"):
        db.execute("UPDATE vault SET code = 'secret'")
    db.execute("GRANT SELECT ON vault TO PUBLIC; UPDATE vault SET code = 'open'")
    assert clerk.rows("TABLE jotting") == [("open",)]


def test_a_conversion_of_a_column_keeps_its_labels_and_makes_no_new_one(db):
    db.execute("CREATE TABLE jotting (id int, body text); SELECT chase_register('jotting')")
    db.insert({"jotting": [[1, "_:p"], [2, " _:7"]]})
    trimming = "ALTER TABLE jotting ALTER body TYPE text USING trim(body)"
    with pytest.raises(errors.InvalidParameterValue, match="the text _:7 would read as a label"):
        db.execute(trimming)
    db.execute(f"DELETE FROM jotting WHERE id = 2; {trimming}")
    assert db.rows("SELECT atom FROM chase_linked_nulls('_:1')") == [([1, "_:1"],)]
