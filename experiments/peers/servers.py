"""PostgreSQL with its hll extension, and Redis, each started as a temporary server."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg
import redis

from experiments.peers.keys import Keys, Numbered, System

_STARTUP_SECONDS = 60
_ADD_NUMBERED = """
for n = tonumber(ARGV[1]), tonumber(ARGV[2]) - 1 do
  redis.call('PFADD', KEYS[1], ARGV[3] .. string.format('%d', n))
end"""


@contextmanager
def postgres_server() -> Iterator[System]:
    # Debian keeps each version's programs off the PATH.
    extension = max(Path("/usr/share/postgresql").glob("*/extension/hll.control"), default=None)
    programs = Path("/usr/lib/postgresql", extension.parts[-3], "bin") if extension else Path()
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        data = ["-D", f"{folder}/data"]
        options = ["-U", "peer", "-E", "UTF8", "-A", "trust", "--no-sync"]
        create = [str(programs / "initdb"), *data, *options]
        subprocess.run(create, user=user, cwd=folder, check=True, capture_output=True)

        def connect() -> Any:
            return psycopg.connect(
                host=folder, port=5432, user="peer", dbname="postgres", autocommit=True
            )

        socket_only = ["-k", folder, "-p", "5432", "-c", "listen_addresses="]
        start = [str(programs / "postgres"), *data, *socket_only]
        with _serving(start, folder, connect, user) as connection:
            connection.execute("CREATE EXTENSION hll")
            yield _Postgres(connection)


@contextmanager
def redis_server() -> Iterator[System]:
    with tempfile.TemporaryDirectory() as folder:

        def connect() -> Any:
            client = redis.Redis(unix_socket_path=f"{folder}/socket")
            client.ping()
            return client

        start = ["redis-server", "--port", "0", "--unixsocket", f"{folder}/socket", "--save", ""]
        with _serving(start, folder, connect) as client:
            yield _Redis(client)


@contextmanager
def _serving(
    command: list[str], folder: str, connect: Callable[[], Any], user: str | None = None
) -> Iterator[Any]:
    log, deadline, client = Path(folder, "log"), time.monotonic() + _STARTUP_SECONDS, None
    with (
        log.open("w") as file,
        subprocess.Popen(command, user=user, cwd=folder, stdout=file, stderr=file) as server,
    ):
        try:
            while client is None:
                try:
                    client = connect()
                except (psycopg.OperationalError, redis.ConnectionError):
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError(log.read_text()) from None
                    time.sleep(0.05)
            with closing(client):
                yield client
        finally:
            server.terminate()


@dataclass(frozen=True)
class _Postgres:
    """The options are the width, the explicit limit and the sparse flag, as in `5, -1, 1`."""

    connection: Any

    def build(self, keys: Keys, precision: int, options: str = "") -> bytes:
        parameters = ", ".join(map(str, [precision, *map(int, (options or "5,-1,1").split(","))]))
        values: list[object]
        if not isinstance(keys, Numbered):
            sql_type = "bytea" if isinstance(keys[0], bytes) else "bigint"
            hashed, rows, values = f"hll_hash_{sql_type}(n)", f"unnest(%s::{sql_type}[])", [keys]
        else:
            hashed = "hll_hash_text(%s || n)" if keys.prefix else "hll_hash_bigint(n)"
            rows = "generate_series(%s::bigint, %s::bigint - 1)"
            values = [*filter(None, [keys.prefix]), keys.start, keys.stop]
        built = f"coalesce(hll_add_agg({hashed}, {parameters}), hll_empty({parameters}))"
        return bytes(self._ask(f"SELECT hll_send({built}) FROM {rows} AS n", *values))

    def registers(self, keys: Keys, precision: int) -> list[int]:
        listed = self._ask("SELECT hll_print(%s::bytea::hll)", self.build(keys, precision, "5,0,0"))
        values = re.findall(r"\d+", " ".join(re.findall(r"^ *\d+:(.*)", listed, re.MULTILINE)))
        return [0] * (1 << precision) if listed.startswith("EMPTY") else list(map(int, values))

    def merge(self, first: bytes, second: bytes) -> bytes:
        return bytes(self._ask("SELECT hll_send(%s::bytea::hll || %s::bytea::hll)", first, second))

    def count(self, sketch: bytes) -> float:
        return float(self._ask("SELECT hll_cardinality(%s::bytea::hll)", sketch))

    def _ask(self, query: str, *values: object) -> Any:
        return self.connection.execute(query, values).fetchone()[0]


@dataclass(frozen=True)
class _Redis:
    """The option is `dense`."""

    client: Any

    def build(self, keys: Keys, precision: int, options: str = "") -> bytes:
        self.client.delete("a")
        self.client.pfadd("a", *([] if isinstance(keys, Numbered) else keys))
        if isinstance(keys, Numbered):
            self.client.eval(_ADD_NUMBERED, 1, "a", keys.start, keys.stop, keys.prefix)
        if options == "dense":
            self.client.execute_command("PFDEBUG", "TODENSE", "a")
        return bytes(self.client.get("a"))

    def registers(self, keys: Keys, precision: int) -> list[int]:
        self.build(keys, precision)
        return list(self.client.execute_command("PFDEBUG", "GETREG", "a"))

    def merge(self, first: bytes, second: bytes) -> bytes:
        self.client.mset({"a": first, "b": second})
        self.client.pfmerge("a", "b")
        return bytes(self.client.get("a"))

    def count(self, sketch: bytes) -> float:
        self.client.set("a", sketch)
        return float(self.client.pfcount("a"))
