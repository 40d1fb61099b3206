"""Private servers, and a connection with short names for what the tests do most."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path

import psycopg
from psycopg.types.json import Jsonb

ROOT = Path(__file__).parents[2]
# After RETURNING, it stops a statement whose row is stored and whose AFTER triggers are still to come.
PAUSE = "pg_advisory_xact_lock_shared(1)"


class Client(psycopg.Connection):
    def rows(self, sql, *arguments):
        return self.execute(sql, arguments or None).fetchall()

    def one(self, sql, *arguments):
        return self.rows(sql, *arguments)[0][0]

    def insert(self, request):
        return self.one("SELECT chase_insert(%s)", Jsonb(request))

    def delete(self, request):
        return self.one("SELECT chase_delete(%s)", Jsonb(request))

    def constrain(self, rules):
        return self.one("SELECT chase_add_constraints(%s, create_missing => true)", rules)

    def hears(self, sql):
        """The notices and warnings of a statement."""
        heard = []

        def listen(notice):
            heard.append(notice.message_primary)

        self.add_notice_handler(listen)
        try:
            self.execute(sql)
        finally:
            self.remove_notice_handler(listen)
        return heard

    def trigger(self, name, when, body, each="ROW", options=""):
        """A trigger with a function of its own."""
        self.execute(f"""
            CREATE FUNCTION "{name}"() RETURNS trigger LANGUAGE plpgsql {options} AS $$ BEGIN {body} END $$;
            CREATE TRIGGER "{name}" {when} FOR EACH {each} EXECUTE FUNCTION "{name}"()""")

    @contextmanager
    def holding_up(self, first, other, second):
        """Runs `first` in a transaction, then `second` on `other`, which must wait. Yields the future of its
        cursor, and commits after the block."""
        pid = other.info.backend_pid
        with ThreadPoolExecutor(1) as pool, self.transaction():
            self.execute(first)
            waiting = pool.submit(other.execute, second)
            while not self.one("SELECT pg_backend_pid() = ANY (pg_blocking_pids(%s))", pid):
                assert wait([waiting], 0.01).not_done, f"it did not wait: {waiting.exception()}"
            yield waiting

    def after(self, first, other, second):
        """The cursor of `second`, which has waited for `first` to commit."""
        with self.holding_up(first, other, second) as waiting:
            pass
        return waiting.result()

    def problems(self):
        return self.rows("SELECT * FROM chase_check()")

    def waiting(self):
        """The table and key of each placeholder."""
        return self.rows("SELECT relation::text, key FROM chase_placeholders() ORDER BY 1, 2")

    def tables(self):
        """The sorted rows of each relation."""
        names = [name for (name,) in self.rows("SELECT relation::text FROM chase_relations")]
        return {name: sorted(self.rows(f"TABLE {name}"), key=repr) for name in names}


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    """A server from scripts/server, for the PostgreSQL that `pg_config` names."""

    def __init__(self, pg_config=None, port=None):
        self.directory = Path(tempfile.mkdtemp(prefix="chase_update."))
        pg_config = pg_config or os.environ.get("PG_CONFIG", "pg_config")
        self.bindir = Path(subprocess.check_output([pg_config, "--bindir"], text=True).strip())
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
        self.port = port or 5432
        self.env = inherited | {
            "PG_CONFIG": str(pg_config),
            "PGHOST": str(self.directory),
            "PGPORT": str(self.port),
            "PGUSER": "postgres",
            "PATH": f"{self.bindir}:{os.environ['PATH']}",
        }

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if (self.directory / "root").exists():
            self.script("stop")
        shutil.rmtree(self.directory, ignore_errors=True)

    def script(self, verb, *arguments):
        subprocess.run([ROOT / "scripts/server", verb, self.directory, *arguments], env=self.env, check=True)
        return self

    def start(self, *settings):
        """A server with a port of its own listens there, on loopback."""
        own = [f"port = {self.port}", "listen_addresses = '127.0.0.1'"] if self.port != 5432 else []
        return self.script("start", *own, *settings)

    def control(self, *arguments):
        return self.script("run", "pg_ctl", "--pgdata", "data", "--log", "log", "--wait", "--silent", *arguments)

    def connect(self, database="postgres", **options):
        return Client.connect(
            host=str(self.directory), port=self.port, dbname=database, autocommit=True, **{"user": "postgres"} | options
        )

    def run(self, *command, database="postgres", **options):
        """Runs a client program, and returns what it prints."""
        env = self.env | {"PGDATABASE": database}
        done = subprocess.run(command, env=env, text=True, capture_output=True, check=False, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


def random_statement(rng):
    """One write on the university's tables. Only its plain INSERT into researcher can repeat a row."""
    who, other, paper = f"R{rng.randrange(12)}", f"R{rng.randrange(12)}", f"P{rng.randrange(6)}"
    return rng.choice(
        [
            f"""SELECT chase_insert('{{"researcher": ["{who}"]}}')""",
            f"""SELECT chase_insert('{{"authors": ["{who}", "{paper}"]}}')""",
            f"""SELECT chase_insert('{{"supervises": ["{who}", "{other}"]}}')""",
            f"""SELECT chase_delete('{{"publication": ["{paper}"]}}')""",
            f"""SELECT chase_delete('{{"authors": ["{who}", null]}}')""",
            f"INSERT INTO researcher VALUES ('{who}')",
            f"DELETE FROM researcher WHERE c1 = '{who}'",
            f"DELETE FROM phd_paper WHERE c1 = '{who}'",
            f"UPDATE phd_paper SET c3 = '2024' WHERE c1 = '{who}'",
        ]
    )
