"""Values and names keep their bytes in every server encoding, or are refused by name."""

import string

import psycopg
import pytest
from psycopg import errors

# An encoding, a character that converts, and one that does not or comes back as another.
CHARACTERS = [("WIN1252", r"\x80", r"\x81"), ("EUC_JP", r"\xa2\xe2", r"\xad\xf0")]


@pytest.fixture
def encoded(server, new_database):
    def connect(encoding, client="utf8"):
        db = server.connect(new_database(f"ENCODING '{encoding}' TEMPLATE template0"), client_encoding=client)
        db.execute("CREATE EXTENSION chase_update")
        return db

    return connect


def test_bytes_that_are_not_utf8_keep_their_values(encoded):
    with encoded("SQL_ASCII") as db:
        db.execute(r"""SELECT chase_add_constraints(E'a(X) -> "b\xe9"(X, ''\xff'')', true) IS NULL""")
        values = r"E'n\xe9', E'n\xe8', E'n\xc3\xa9', E'\xf4\x8f\xbf\xa9'"
        report = f"chase_insert(jsonb_build_object('a', ARRAY[{values}])) #> '{{inserted,a}}'"
        listed = db.one(
            f"SELECT array_agg(encode((row ->> 0)::bytea, 'hex') ORDER BY row ->> 0) FROM jsonb_array_elements({report}) row"
        )
        assert listed == ["6ec3a9", "6ee8", "6ee9", "f48fbfa9"]
        db.execute(rf"""DO $$ BEGIN
            INSERT INTO a VALUES ({values.split(",")[0]});
            EXECUTE E'CREATE VIEW b AS TABLE "b\xe9"'; END $$""")
        assert db.rows("SELECT encode((c1 || c2)::bytea, 'hex') FROM b ORDER BY c1") == [
            (f"{value}ff",) for value in listed
        ]
        assert db.problems() == []


def test_a_character_that_unicode_would_merge_with_another_is_refused(encoded):
    with encoded("EUC_JP") as db:
        db.constrain("a(X) -> b(X)")
        db.execute(r"INSERT INTO a VALUES (E'\xa2\xe2')")
        with pytest.raises(errors.UntranslatableCharacter):
            db.execute(r"INSERT INTO a VALUES (E'\xad\xf0')")


@pytest.mark.parametrize(
    "key",
    [
        "SELECT chase_add_constraints('c(ref: K) -> p(id: K)')",
        "ALTER TABLE c ADD FOREIGN KEY (ref) REFERENCES p; SELECT chase_adopt('c')",
    ],
    ids=["constraint", "adopted"],
)
@pytest.mark.parametrize(("encoding", "good", "bad"), CHARACTERS)
def test_no_shortcut_lets_in_a_character_that_does_not_convert(encoded, key, encoding, good, bad):
    with encoded(encoding) as db:
        db.execute(f"""
            CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c (id serial PRIMARY KEY, ref int, note text, tags text[]);
            {key}; SET chase_update.serial_writers = on""")
        for statement in (
            "INSERT INTO c (ref, note) VALUES (1, E'{}')",
            "INSERT INTO c (ref, tags) VALUES (1, ARRAY[E'{}'])",
            "INSERT INTO c (ref, note) SELECT 1, CASE i WHEN 600 THEN E'{}' END FROM generate_series(1, 600) i",
            "UPDATE c SET note = E'{}'",
        ):
            db.execute(statement.format(good))
            with pytest.raises(errors.UntranslatableCharacter):
                db.execute(statement.format(bad))
        db.execute("DELETE FROM c WHERE id > 1; TRUNCATE c")
        assert db.problems() == []


@pytest.mark.parametrize(
    "way_in",
    [
        "SELECT chase_add_constraints('c(ref: K) -> p(id: K)')",
        "SELECT chase_adopt('c')",
        "SELECT chase_register('c')",
        """ALTER TABLE c ALTER note TYPE bytea USING note::bytea; SELECT chase_adopt('c');
            ALTER TABLE c ALTER note TYPE text USING convert_from(note, current_setting('server_encoding'))""",
    ],
    ids=["constraint", "adoption", "registration", "retyping"],
)
@pytest.mark.parametrize(("encoding", "good", "bad"), CHARACTERS)
def test_stored_text_that_does_not_convert_is_refused_by_its_column(encoded, way_in, encoding, good, bad):
    with encoded(encoding) as db:
        db.execute(f"""
            CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c (ref int REFERENCES p, note text COLLATE "POSIX", tags text[]);
            INSERT INTO c VALUES (NULL, E'{good}', ARRAY[E'{good}']), (NULL, 'plain', NULL), (NULL, NULL, NULL)""")
        with db.transaction(force_rollback=True):
            db.execute(way_in)
        db.execute(f"INSERT INTO c VALUES (NULL, E'{bad}')")
        with pytest.raises(psycopg.Error, match='column "note" of public.c'):
            db.execute(way_in)


@pytest.mark.parametrize(("encoding", "good", "bad"), CHARACTERS)
def test_a_partition_brings_no_text_that_does_not_convert(encoded, encoding, good, bad):
    with encoded(encoding) as db:
        db.execute(f"""
            CREATE TABLE p (id int PRIMARY KEY, name text) PARTITION BY LIST (id); CREATE TABLE c (ref int REFERENCES p);
            SELECT chase_adopt('c'); CREATE SCHEMA aside;
            CREATE TABLE aside.one (name text, id int NOT NULL); INSERT INTO aside.one VALUES (E'{good}', 1);
            CREATE TABLE aside.two (name text, id int NOT NULL); INSERT INTO aside.two VALUES (E'{bad}', 2)""")
        db.execute("ALTER TABLE p ATTACH PARTITION aside.one FOR VALUES IN (1)")
        with pytest.raises(psycopg.Error, match='column "name" of public.p'):
            db.execute("ALTER TABLE p ATTACH PARTITION aside.two FOR VALUES IN (2)")


def test_columns_of_any_one_letter_name_can_be_checked_for_such_text(encoded):
    with encoded("WIN1252") as db:
        db.execute(f"CREATE TABLE t ({', '.join(f'{name} text' for name in string.ascii_lowercase)})")
        db.execute("INSERT INTO t (v) VALUES ('plain'); SELECT chase_register('t')")
        assert db.one("SELECT cardinality(columns) FROM chase_relations") == 26


def test_text_that_came_in_unseen_stops_no_update_of_other_columns(encoded):
    with encoded("WIN1252") as db:
        db.execute(r"""
            CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c (ref int REFERENCES p ON UPDATE CASCADE, note text);
            SELECT chase_adopt('c'); INSERT INTO p VALUES (1);
            SET session_replication_role = replica; INSERT INTO c VALUES (1, E'\x81'); RESET session_replication_role""")
        db.execute("UPDATE p SET id = 2; UPDATE c SET note = 'mended'")
        assert (db.rows("TABLE c"), db.problems()) == ([(2, "mended")], [])


@pytest.mark.parametrize(("server_encoding", "client"), [("LATIN1", "utf8"), ("UTF8", "latin1")])
def test_a_message_that_is_cut_short_can_be_sent_in_any_encoding(encoded, server_encoding, client):
    with encoded(server_encoding, client) as db:
        db.constrain(", ".join(["a(X)"] * 20) + " -> b(X)")
        db.insert({"a": ["x" * 100]})
        with pytest.raises(errors.CheckViolation, match=r"x\.\.\.\), \.\.\. \(8 more\)"):
            db.execute("TRUNCATE b")


def test_a_name_is_measured_in_the_databases_own_bytes(encoded):
    name = "é" * 60
    with encoded("LATIN1") as db:
        db.execute(f"CREATE TABLE {name} ({name} text)")
        assert db.hears(f"SELECT chase_add_constraints('{name}({name}: X) -> b(X)', true)") == []
        assert db.insert({name: {name: "k"}})["counts"]["inserted"] == 2


def test_a_long_name_is_cut_with_a_notice(db):
    name = "n" * 70
    for sql in (
        f"SELECT chase_add_constraints('{name}(X) -> b(X)', true)",
        f"""SELECT chase_insert('{{"{name}": ["k"]}}')""",
    ):
        (notice,) = db.hears(sql)
        assert notice.endswith(f'is cut to "{name[:63]}"')
    assert db.tables() == {name[:63]: [("k",)], "b": [("k",)]}


@pytest.mark.parametrize(
    "call",
    [
        "chase_add_constraints('{n}1(X) -> a(X). {n}2(X) -> b(X)', true)",
        "chase_add_constraints('{n}(X) -> a(X). {n}2(X) -> b(X)', true)",
        "chase_add_constraints('c({n}1: X) -> c({n}2: X)', true)",
        """chase_add_constraints('"{n}1": a(X) -> b(X). "{n}2": a(X) -> b(X)', true)""",
        """chase_insert('{{"{n}1": [], "{n}2": []}}')""",
        "chase_query('q({n}1, {n}2) <- {n}({n}1), {n}({n}2)')",
    ],
)
def test_two_long_names_never_become_one(db, call):
    name = "n" * 63
    db.constrain(f"{name}(X) -> {name}(X)")
    with pytest.raises(errors.NameTooLong):
        db.execute(f"SELECT {call.format(n=name)}")
