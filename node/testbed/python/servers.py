"""PostgreSQL, MariaDB and MySQL on loopback, in scratch folders, for tests and benchmarks."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psycopg
import pymysql

from ports import reserve_port

# Neither will run as root.
NOBODY = 65534
PATIENCE = 60


class Server:
    """A server's process, which cannot outlive the thread that started it."""

    def __init__(self, folder: Path, port: int, command: list[str]) -> None:
        self.folder, self.port, self.command = folder, port, command

    @property
    def url(self) -> str:
        raise NotImplementedError

    def connect(self, **options: Any) -> Any:
        raise NotImplementedError

    def start(self) -> None:
        with open(self.folder / "log", "a") as log:
            self.process = subprocess.Popen(_as_nobody(self.command), stdout=log, stderr=log)
        deadline = time.monotonic() + PATIENCE
        while True:
            with contextlib.suppress(psycopg.OperationalError, pymysql.OperationalError):
                self.connect().close()
                return
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"it did not start:\n{(self.folder / 'log').read_text()}")
            time.sleep(0.05)

    def crash(self) -> None:
        raise NotImplementedError

    def query(self, sql: str, values: Any = None, **options: Any) -> list[tuple[Any, ...]]:
        with self.connect(autocommit=True, **options) as connection, connection.cursor() as cursor:
            cursor.execute(sql, values)
            return list(cursor.fetchall()) if cursor.description else []


class Postgres(Server):
    @property
    def url(self) -> str:
        return f"postgresql://test@127.0.0.1:{self.port}/postgres"

    def connect(self, **options: Any) -> Any:
        return psycopg.connect(self.url, **options)

    def crash(self) -> None:
        # SIGQUIT ends all its processes at once, with no checkpoint.
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()


class MariaDb(Server):
    @property
    def url(self) -> str:
        return f"mysql://root@127.0.0.1:{self.port}/test"

    def connect(self, **options: Any) -> Any:
        place = {"host": "127.0.0.1", "port": self.port, "user": "root", "database": "test"}
        settings: dict[str, Any] = place | options
        return pymysql.connect(ssl_disabled=True, **settings)

    def crash(self) -> None:
        self.process.kill()
        self.process.wait()


class MySql(MariaDb):
    """It is reached in the same way, and stands in for MariaDB."""


def postgres(prepared: int = 200) -> contextlib.AbstractContextManager[Postgres]:
    def make(folder: Path, port: int) -> Postgres:
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
        if not found:
            raise RuntimeError("install Debian's postgresql first")
        data = str(folder / "data")
        _run(f"{found[-1]}/initdb", "--username=test", "--locale=C", "-E", "UTF8", "-N", data)
        settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "max_connections=200"]
        flags = [f"--{it}" for it in [*settings, f"max_prepared_transactions={prepared}"]]
        return Postgres(folder, port, [f"{found[-1]}/postgres", "-D", data, f"-p{port}", *flags])

    return _running(make)


def mariadb() -> contextlib.AbstractContextManager[MariaDb]:
    def make(folder: Path, port: int) -> MariaDb:
        program = shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")
        if program is None:
            raise RuntimeError("install Debian's mariadb-server-core and mariadb-client-core first")
        flags = [*_confined_to(folder), "--innodb-log-file-size=16M"]
        _run("mariadb-install-db", *flags, "--auth-root-authentication-method=normal")
        return MariaDb(folder, port, [program, *flags, *_listening(folder, port)])

    return _running(make)


def mysql(program: str) -> contextlib.AbstractContextManager[MySql]:
    def make(folder: Path, port: int) -> MySql:
        flags = [*_confined_to(folder), "--mysqlx=off"]
        _run(program, *flags, "--initialize-insecure")
        (folder / "init.sql").write_text("create database if not exists test;\n")
        flags += [f"--init-file={folder}/init.sql"]
        return MySql(folder, port, [program, *flags, *_listening(folder, port)])

    return _running(make)


def _confined_to(folder: Path) -> list[str]:
    # A server that starts deletes all temporary tables in its tmpdir, another server's too.
    return ["--no-defaults", f"--datadir={folder}/data", f"--tmpdir={folder}"]


def _listening(folder: Path, port: int) -> list[str]:
    place = ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/socket"]
    return [*place, "--max-connections=200"]


@contextlib.contextmanager
def _running(make: Callable[[Path, int], Any]) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder:
        if os.geteuid() == 0:
            os.chown(folder, NOBODY, NOBODY)
        server = make(Path(folder), reserve_port())
        try:
            server.start()
            yield server
        finally:
            server.crash()


def _as_nobody(command: list[str]) -> list[str]:
    user = [f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"] if os.geteuid() == 0 else []
    return ["setpriv", *user, "--pdeathsig=KILL", *command]


def _run(*command: str) -> None:
    done = subprocess.run(_as_nobody(list(command)), capture_output=True, text=True, cwd="/")
    if done.returncode != 0:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
