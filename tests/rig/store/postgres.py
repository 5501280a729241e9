"""A throw-away PostgreSQL on loopback, which a test may crash."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import psycopg

PASSWORD = "n0t-f0r-print"


def binaries():
    """The folder of the server's programs, or None."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True)
    initdb = shutil.which("initdb") or next(iter(debian), None)
    return initdb and Path(initdb).resolve().parent


class Server:
    def __init__(self, folder, durable):
        self._bin, self._data, self._durable = binaries(), folder / "data", durable
        self._names = (f"lab{number}" for number in itertools.count())
        self._process = None
        (folder / "password").write_text(PASSWORD, encoding="utf-8")
        self._spawning = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        # PostgreSQL refuses to run as root.
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            self._spawning["user"] = "nobody"
            for path in (folder, folder / "password"):
                shutil.chown(path, "nobody")
        options = ["-U", "owner", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8"]
        initdb = [self._bin / "initdb", "-D", self._data, "--no-sync", "--no-locale", *options]
        subprocess.run(initdb, check=True, **self._spawning)
        with socket.create_server(("127.0.0.1", 0)) as unused:
            self.port = unused.getsockname()[1]

    def url(self, database="postgres", user="owner", password=PASSWORD):
        return f"postgresql://{user}:{password}@127.0.0.1:{self.port}/{database}"

    def new_database(self, options=""):
        name = next(self._names)
        query(self.url(), f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def start(self):
        settings = ["listen_addresses=127.0.0.1", f"port={self.port}", "unix_socket_directories="]
        settings += [] if self._durable else ["fsync=off"]
        command = [self._bin / "postgres", "-D", self._data, *(f"--{s}" for s in settings)]
        self._process = psutil.Popen(command, **self._spawning)
        for _ in range(600):
            with suppress(psycopg.OperationalError):
                return query(self.url(), "SELECT 1")
            time.sleep(0.05)
        raise TimeoutError("PostgreSQL did not start")

    def crash(self):
        """Quit at once, with no checkpoint and no goodbye, so that the next start must recover."""
        if self._process.poll() is None:
            stop = [self._bin / "pg_ctl", "stop", "-D", self._data, "-m", "immediate", "--no-wait"]
            subprocess.run(stop, check=True, **self._spawning)
            self._process.wait(30)

    def cpu_s(self):
        """The processor time of the server and all its children, past and present."""
        while True:
            # A child that ends meanwhile passes its time to the parent, so start again.
            with suppress(psutil.NoSuchProcess):
                times = [p.cpu_times() for p in (self._process, *self._process.children())]
                return sum(t.user + t.system + t.children_user + t.children_system for t in times)
            assert self._process.poll() is None


@contextmanager
def running_server(durable=False):
    # Not under pytest's own folder, which an unprivileged user cannot enter.
    with tempfile.TemporaryDirectory(prefix="cellrig-postgres-") as folder:
        server = Server(Path(folder), durable)
        server.start()
        try:
            yield server
        finally:
            server.crash()


def query(url, sql):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(sql)
        return cursor.fetchall() if cursor.description else None
