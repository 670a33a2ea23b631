"""The `spark-hll` command. Only `main` is public."""

import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext

from spark_hll.cli.console import note, without_library_noise
from spark_hll.cli.errors import explain, require
from spark_hll.cli.parser import build_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, on the active Spark session if there is one.

    Parameters
    ----------
    argv
        What follows `spark-hll` on the command line. By default, this process's arguments.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for a failure, 2 for a command line that does not parse.

    Examples
    --------
    >>> from spark_hll.cli import main
    >>> main(["--version"])  # doctest: +ELLIPSIS
    spark-hll ...
    0
    """
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        require("pyspark", extra="demo" if args.command == "demo" else "spark")
        with nullcontext() if args.verbose else without_library_noise():
            # Imported late, so that --help is quick and needs no pyspark.
            from spark_hll.cli.commands import run

            run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has quit. Keep Python's flush at exit from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if args.verbose:
            raise
        note(f"spark-hll: {explain(error)}")
        return 1
    return 0
