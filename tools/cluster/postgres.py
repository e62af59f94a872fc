"""A throwaway PostgreSQL."""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
from itertools import count
from pathlib import Path
from tempfile import mkdtemp

from tools.cluster.processes import (
    DEADLINE,
    HOST,
    ClusterError,
    Process,
    Server,
    find_program,
    free_port,
    write_private,
)

USER = "veilmq"


class Postgres(Server):
    """Its log is in `folder`. Its data outlives `stop()`, but not the `with` block.

    `settings` are more server parameters, each as `name=value`.
    """

    def __init__(self, folder, settings=()):
        self._settings = ["unix_socket_directories=", "shared_buffers=32MB", *settings]
        versions = sorted(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda one: float(one.parent.name))
        self._programs = find_program("initdb", reversed(versions), "apt install postgresql").resolve().parent
        self.folder, self.port = Path(folder).absolute(), free_port()
        self._password = secrets.token_hex(16)
        self._owner = _unprivileged_owner()
        self._numbers = count(1)
        self._home = self.process = None

    @property
    def url(self):
        return self.url_of("postgres")

    def url_of(self, database):
        return f"postgresql://{USER}:{self._password}@{HOST}:{self.port}/{database}"

    def new_database(self):
        name = f"veilmq_{next(self._numbers)}"
        self._run("createdb", *self._login(), name)
        return self.url_of(name)

    def start(self):
        if self.process and self.process.running:
            return
        if self._home is None:
            self._create()
        command = [self._programs / "postgres", "-D", self._home / "data", "-h", HOST, "-p", self.port]
        for setting in self._settings:
            command += ["-c", setting]
        self.process = Process("PostgreSQL", command, self.folder / "postgres.log", cwd="/", **self._owner)
        self.process.wait_until(self._accepts_connections)

    def stop(self, crash=False):
        """A crash is the immediate shutdown: no checkpoint, so the next start recovers from the log."""
        if self.process:
            self.process.stop(signal.SIGQUIT if crash else signal.SIGINT)

    def restart(self, crash=False):
        self.stop(crash)
        self.start()

    def __exit__(self, *_):
        self.stop(crash=True)
        if self._home:
            shutil.rmtree(self._home)
            self._home = None

    def _create(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        # Another user may be unable to enter root's `folder`, and its parents are not ours to open up.
        self._home = Path(mkdtemp(prefix="veilmq-postgres-", dir=None if self._owner else self.folder))
        password_file = self._home / "password"
        write_private(password_file, self._password)
        if self._owner:
            for path in (self._home, password_file):
                os.chown(path, self._owner["user"], self._owner["group"])
        options = ["--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync"]
        self._run("initdb", "-D", self._home / "data", "-U", USER, "--pwfile", password_file, *options)

    def _accepts_connections(self):
        command = [self._programs / "pg_isready", "--quiet", "--dbname=postgres", *self._login()]
        return subprocess.run(command, check=False).returncode == 0

    def _login(self):
        return ["-h", HOST, "-p", str(self.port), "-U", USER]

    def _run(self, program, *arguments):
        done = subprocess.run(
            [self._programs / program, *arguments],
            env={"PATH": os.environ.get("PATH", ""), "PGPASSWORD": self._password},
            cwd="/",
            capture_output=True,
            text=True,
            timeout=DEADLINE,
            check=False,
            **self._owner,
        )
        if done.returncode:
            raise ClusterError(f"{program} failed: {done.stderr}")


def _unprivileged_owner():
    """PostgreSQL refuses to run as root."""
    if os.geteuid():
        return {}
    try:
        account = pwd.getpwnam("postgres")
    except KeyError:
        account = pwd.getpwnam("nobody")
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}
