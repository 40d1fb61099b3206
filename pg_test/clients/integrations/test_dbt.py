"""The manual's recipe, with the real dbt-postgres."""

import json
import os
from pathlib import Path

from harness import code_blocks

DBT = Path(os.environ["VENV"] + "-dbt", "bin/dbt")


def test_the_constraint_and_the_rows_survive_every_run(server, db, tmp_path, checked):
    target = {"type": "postgres", "host": db.info.host, "port": db.info.port, "user": "postgres", "password": ""}
    target |= {"dbname": db.info.dbname, "schema": "shop", "threads": 2}
    project = {"name": "shop", "profile": "shop", "flags": {"send_anonymous_usage_stats": False}}
    (tmp_path / "profiles.yml").write_text(json.dumps({"shop": {"target": "test", "outputs": {"test": target}}}))
    (tmp_path / "dbt_project.yml").write_text(json.dumps(project))
    (tmp_path / "models").mkdir()
    for model in code_blocks("docs/tools.md", "dbt"):
        (tmp_path / model.split()[1]).write_text(model)

    def run(*options):
        server.run("env", "DO_NOT_TRACK=1", DBT, "run", "--no-version-check", *options, cwd=tmp_path)
        assert db.rows("SELECT name, relations::text FROM chase_constraints") == [
            ("known", "{shop.orders,shop.customers}")
        ]
        return db.rows("""SELECT o.id, CASE WHEN NOT chase_is_null(name) THEN name END
            FROM shop.orders o FULL JOIN shop.customers c ON c.id = customer_id ORDER BY 1""")

    db.execute("""
        CREATE SCHEMA raw;
        CREATE TABLE raw.customers AS SELECT 1 AS id, 'Ann' AS name;
        CREATE TABLE raw.orders AS SELECT i AS id, i AS customer_id, 19.90 AS total FROM generate_series(1, 2) i""")
    assert run() == [(1, "Ann"), (2, None)]
    # Its delete+insert takes out the placeholder of order 2.
    db.execute("UPDATE raw.customers SET name = 'Anne'; INSERT INTO raw.customers VALUES (2, 'Bo')")
    assert run("--select", "customers") == [(1, "Anne"), (2, "Bo")]
    db.execute("INSERT INTO raw.orders VALUES (3, 3, 5)")
    assert run() == run("--full-refresh") == [(1, "Anne"), (2, "Bo"), (3, None)]
    assert db.one("SELECT count(*) FROM chase_relations") == 2
