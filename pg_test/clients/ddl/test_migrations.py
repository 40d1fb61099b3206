"""Definitions can be replaced, exported and removed, and tools that compare schemas do not see them."""

import re
import runpy
import sys

import pytest
import sqlalchemy
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from harness import code_blocks
from psycopg import errors

from bench.common import UNIVERSITY

SCHEMA = """
    CREATE SCHEMA "it's";
    CREATE TABLE lands (id int PRIMARY KEY, name text NOT NULL CHECK (name <> '?'));
    CREATE TABLE customers (id int PRIMARY KEY, name text NOT NULL, land int NOT NULL REFERENCES lands, tags jsonb NOT NULL);
    CREATE TABLE orders (id int, customer int CONSTRAINT fk REFERENCES customers) PARTITION BY RANGE (id);
    CREATE TABLE early PARTITION OF orders FOR VALUES FROM (0) TO (100);
    CREATE TABLE refunds (customer int CONSTRAINT fk REFERENCES customers);
    CREATE TABLE "it's"."Odd $chase$" ("a\\b" text, n int, day date, note text);
    CREATE TABLE "it's".orders (x text, y text);
    CREATE TABLE person (email text, name text, born date)"""
DEFINITIONS = """
    SELECT chase_adopt(stand_ins => '{"lands": {"name": "Nowhere"}, "customers": {"tags": {"stub": [1.50, "a"]}}}');
    SELECT chase_register($$"it's"."Odd $chase$"$$, ARRAY['n', 'a\\b', 'day'], '{"n": "label"}');
    SELECT chase_add_constraints($$key person(email). person(born: B), B < '1900-01-01' -> false. Own: customers(name: N) -> person(name: N).
        "the ""odd"" one": [!] person(E, _, D), E <> 'it''s \\ $chase_$' -> "it's"."Odd $chase$"(_, E, D)$$);
    SET search_path = "it's", public;
    SELECT chase_add_constraints('orders(?X, a-b) -> orders(?X, ?Y), person(email: ?Y)');
    RESET search_path;
    SELECT chase_add_constraints('orders(id: I), I < 0 -> false')"""


def schema_of(server, database):
    return re.sub(r"\\(un)?restrict .*", "", server.run("pg_dump", "--schema-only", database=database))


def definitions(db):
    relations = db.rows("SELECT relation::text, columns, unknowns, stand_ins, adopted FROM chase_relations ORDER BY 1")
    rules = db.rows("SELECT name, rule, relations::text, search_path FROM chase_constraints ORDER BY 1")
    return relations, [(name, re.sub(r"""(public|"it's")\.""", "", rule), *rest) for name, rule, *rest in rules]


@pytest.fixture
def defined(db):
    db.execute(SCHEMA)
    db.execute(DEFINITIONS)
    return db


def test_a_dump_of_the_schema_with_the_export_is_a_working_database(server, defined, new_database, tmp_path):
    (script,) = code_blocks("docs/tools.md", "sh")
    server.run("sh", "-ec", script.replace(" app ", f" {defined.info.dbname} "), cwd=tmp_path)
    # A dump empties the search path, and the export must need none.
    server.run("psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-f", tmp_path / "schema.sql", database=(name := new_database()))
    with server.connect(name) as copy:
        assert definitions(copy) == definitions(defined)
        assert schema_of(server, name) == schema_of(server, defined.info.dbname)
        for each in copy, defined:
            assert each.hears("INSERT INTO orders VALUES (1, 42); INSERT INTO person VALUES ('a@x', 'Ann', NULL)") == []
        assert (copy.tables(), copy.waiting()) == (defined.tables(), defined.waiting())
        with copy.transaction():
            before = definitions(copy), copy.one("SHOW search_path")
            copy.execute(copy.one("SELECT chase_export()"))
            assert (definitions(copy), copy.one("SHOW search_path")) == before


def test_an_export_of_nothing_is_sql_too(db):
    db.execute(db.one("SELECT chase_export()"))
    assert definitions(db) == ([], [])


def test_the_way_back_leaves_the_schema_as_it_was(server, new_database):
    with server.connect(name := new_database()) as db:
        db.execute(SCHEMA)
        before = schema_of(server, name)
        db.execute(f"CREATE EXTENSION chase_update; {DEFINITIONS}; INSERT INTO orders VALUES (1, 42)")
        db.execute(code_blocks("docs/tools.md", "sql")[-1])
        assert (schema_of(server, name), db.rows("SELECT id, name FROM customers")) == (before, [(42, "?")])


def test_a_named_constraint_is_replaced_only_on_request_and_by_its_owner(db, clerk, checked):
    db.constrain(UNIVERSITY)
    replace = "SELECT chase_add_constraints(%s, true, replace => true) -> 'inserted'"
    db.execute("INSERT INTO researcher VALUES ('Ann')")
    with pytest.raises(errors.DuplicateObject, match="replace => true"):
        db.constrain("c5: researcher(X) -> staff(X)")
    with pytest.raises(errors.DuplicateObject):
        db.one(replace, "c5: researcher(X) -> staff(X). c5: researcher(X) -> other(X)")
    with pytest.raises(errors.InsufficientPrivilege):
        clerk.one(replace, "c5: a(X) -> b(X)")
    with pytest.raises(errors.InvalidParameterValue, match="replace"):
        db.execute("SELECT chase_add_constraints('a(X) -> b(X)', true, NULL)")
    assert db.one(replace, "c5: researcher(X) -> staff(X)") == {"staff": [["Ann"]]}
    assert db.insert({"researcher": ["Bo"]})["inserted"] == {"researcher": [["Bo"]], "staff": [["Bo"]]}
    # What is replaced does not count as there already.
    assert db.one(replace, "researcher(X) -> staff(X). c5: staff(X) -> researcher(X)") == {}
    assert db.insert({"researcher": ["Cy"]})["counts"]["inserted"] == 2
    before = definitions(db)
    db.one(replace, "staff(X) -> researcher(X). c5: staff(X) -> researcher(X)")
    assert definitions(db) == before


def test_an_adopted_key_is_not_replaced(shop):
    with pytest.raises(errors.DuplicateObject, match="adopted"):
        shop.execute("SELECT chase_add_constraints('orders_customer_fkey: orders(I, I) -> false', true, true)")


@pytest.fixture
def application(server, new_database):
    """A database, and a step that gives it the extension as the manual says."""
    with server.connect(new_database()) as db:
        db.execute("""
            CREATE TABLE customers (id int PRIMARY KEY, name text, born date);
            CREATE TABLE orders (id int PRIMARY KEY, customer_id int REFERENCES customers, code text);
            CREATE TABLE codes (code text, size int)""")
        yield (
            db,
            lambda: db.execute("""
            CREATE SCHEMA chase; CREATE EXTENSION chase_update SCHEMA chase;
            SELECT chase.chase_add_constraints('orders(code: C) -> codes(code: C)'); SELECT chase.chase_adopt()"""),
        )


@pytest.mark.parametrize("include_schemas", [False, True])
def test_alembic_sees_no_difference(application, include_schemas, tmp_path):
    db, install = application
    engine = sqlalchemy.create_engine("postgresql+psycopg://", connect_args=db.info.get_parameters())
    models = sqlalchemy.MetaData()
    models.reflect(engine)
    install()
    (tmp_path / "env.py").write_text(*code_blocks("docs/tools.md", "python"))
    recipe = runpy.run_path(tmp_path / "env.py")

    def differences(**options):
        with engine.connect() as connection:
            context = MigrationContext.configure(connection, opts={"include_schemas": include_schemas} | options)
            return [change[0] for change in compare_metadata(context, models)]

    assert "remove_index" in differences()
    assert differences(include_name=recipe["include_name"]) == []
    db.execute("CREATE INDEX own ON codes (size)")
    assert differences(include_name=recipe["include_name"]) == ["remove_index"]
    engine.dispose()


def test_inspectdb_sees_no_difference(server, application, tmp_path):
    db, install = application
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": db.info.dbname}
    (tmp_path / "settings.py").write_text(f"DATABASES = {{'default': {database}}}")
    command = sys.executable, "-m", "django", "inspectdb", "--settings=settings"
    before = server.run(*command, cwd=tmp_path)
    install()
    assert "class Orders" in before
    assert server.run(*command, cwd=tmp_path) == before
