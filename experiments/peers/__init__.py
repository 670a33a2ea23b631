"""Real PostgreSQL and Redis, and the libraries of BigQuery and Trino, behind one interface.

`make peers` installs them. The servers listen on a socket in a folder of their own, and no port.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from experiments.peers.keys import Keys, Numbered, System

__all__ = ["Keys", "Numbered", "System", "jars", "running"]


def jars() -> list[Path]:
    """The jars in the folder SPARK_HLL_PEERS, which `make test-peers` and `make paper` set."""
    folder = os.environ.get("SPARK_HLL_PEERS")
    return sorted(Path(folder).glob("*.jar")) if folder else []


@contextmanager
def running() -> Iterator[dict[str, System]]:
    """Each system by the name of its format."""
    from experiments.peers.libraries import libraries
    from experiments.peers.servers import postgres_server, redis_server

    with libraries(jars()) as found, postgres_server() as postgres, redis_server() as redis:
        yield {**found, "postgres": postgres, "redis": redis}
