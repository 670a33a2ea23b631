"""What each command does between its command line and its output."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from spark_hll.aggregate.api import with_counts
from spark_hll.analysis.periods import Windows
from spark_hll.cli.console import show, table
from spark_hll.cli.demo import demo
from spark_hll.cli.errors import CommandError, require
from spark_hll.cli.input.sources import Input
from spark_hll.cli.output import PICTURES, RESULTS, Output, print_rows, refuse_to_touch
from spark_hll.cli.rollup import rollup, stream
from spark_hll.cli.session import session
from spark_hll.core.formats import scheme_of
from spark_hll.core.formats.registry import chosen_scheme
from spark_hll.core.registers import DEFAULT_PRECISION, USUAL_PRECISION
from spark_hll.estimators import GROWTH_FIELDS, check_confidence
from spark_hll.spark import udfs
from spark_hll.spark.arguments import quoted, resolve_sketch
from spark_hll.spark.group_by import aggregated
from spark_hll.workers import kernels


def inspect(spark: SparkSession, source: Input, args: Namespace) -> None:
    """Print a row for each scheme. With damaged sketches, list their rows and fail."""
    stored = source.read_sketches(spark, labels=None)
    sketch, name, _ = resolve_sketch(stored, args.sketch)
    is_valid = H.is_valid(sketch)
    # Spark runs a UDF on every row, whatever `when` surrounds it, so its input is what is masked.
    sound = F.when(is_valid, sketch)
    facts = stored.select(
        F.when(sketch.isNull(), "null").when(is_valid, "valid").otherwise("damaged").alias("state"),
        F.abs(udfs.apply(kernels.scheme_code, sound)).alias("scheme"),
        F.length(sketch).alias("bytes"),
        H.estimate(sound).alias("estimate"),
    )
    summary = aggregated(
        facts,
        ["state", "scheme"],
        F.count("*").alias("sketches"),
        F.sum("bytes").alias("bytes"),
        F.min("estimate").alias("smallest"),
        F.max("estimate").alias("largest"),
    )
    rows = sorted(summary.collect(), key=lambda row: (row.state != "valid", row.state, row.scheme))
    schemes = [row.scheme and scheme_of(row.scheme) for row in rows]
    # The format is shown where there is another than ours.
    facets = ["name"] * any(one and one.is_foreign for one in schemes) + ["precision"]
    cells = [
        [row.state, *(getattr(scheme, facet, None) for facet in facets), *row[2:]]
        for row, scheme in zip(rows, schemes, strict=True)
    ]
    show(*table(["state", *["format", "precision"][-len(facets) :], *summary.columns[2:]], cells))

    if damaged := sum(row.sketches for row in rows if row.state == "damaged"):
        show("")
        start = F.substring(sketch, 1, 8)
        print_rows(stored.where(sketch.isNotNull() & ~is_valid).withColumn(name, start))
        raise CommandError(f"damaged sketches: {damaged:,}. Build the listed rows again.")


if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A file gets all columns. These fit a terminal.
_PAIR_HEADLINE = "a b intersection intersection_lower intersection_upper only_a only_b jaccard"
_GROWTH_HEADLINE = "active new new_lower new_upper retained returned churned"
_TASKS = {"inspect": inspect, "rollup": rollup, "stream": stream}


def run(args: Namespace) -> None:
    """Check all that needs no Spark, then start it and do the work."""
    if args.command == "demo":
        return demo(args)
    _complete(args)
    source = Input(args)
    output = None if args.output is None else Output.claim(args.output, RESULTS, args.overwrite)
    picture = None if args.plot is None else Output.claim(args.plot, PICTURES, args.overwrite)
    if picture:
        require("matplotlib", extra="plot")

    only_builds = bool(args.key) and args.command in ("sketch", "count")
    small_rows = only_builds and args.scheme.precision <= DEFAULT_PRECISION
    with session(args.command, verbose=args.verbose, small_rows=small_rows) as spark:
        if args.command in _TASKS:
            return _TASKS[args.command](spark, source, args)
        for target in filter(None, (output, picture)):
            refuse_to_touch(source.locations(spark), target.location)
        answer = _answer(_sketches(spark, source, args), args)
        if not picture:
            return _deliver(answer, args, output)
        try:
            picture.draw(_figure(answer.cache(), args.command))
            _deliver(answer, args, output)
        finally:
            answer.unpersist()


def _complete(args: Namespace) -> None:
    """Refuse flags that would have no effect, and fill in the defaults that depend on others."""
    if args.key and args.sketch:
        raise CommandError("--key counts events and --sketch reads sketches: pass only one.")
    if args.precision is not None and not args.key:
        raise CommandError("stored sketches have their own precision: --precision needs --key.")
    if args.sketch_format and not args.key:
        raise CommandError("stored sketches keep their own format: --sketch-format needs --key.")
    if args.unit and not args.time:
        raise CommandError("--unit needs --time, the column of dates or timestamps.")
    if args.command == "rolling":
        _check_window_length(args)
    if args.window:
        Windows.parse(args.window)
    args.unit = args.unit or "day"
    args.by = args.by or []
    args.sketch = args.sketch or "sketch"
    precision = USUAL_PRECISION if args.precision is None else args.precision
    args.scheme = chosen_scheme(args.sketch_format or "datasketches", precision)


def _check_window_length(args: Namespace) -> None:
    lengths = [*(args.periods or []), *([] if args.days is None else [args.days])]
    if len(lengths) != 1 or (args.days is not None and args.unit not in (None, "day")):
        raise CommandError("give one length for the window: --days 7, or --periods 3 --unit month.")


def _sketches(spark: SparkSession, source: Input, args: Namespace) -> DataFrame:
    """The stored sketches, or with --key new ones, for each group that the command tells apart."""
    groups = [*args.by, *filter(None, (args.label, args.time))]
    if not args.key:
        return source.read_sketches(spark, groups)
    return source.sketch(spark, args.key, groups, args.scheme)


def _answer(sketches: DataFrame, args: Namespace) -> DataFrame:
    options = {"sketch": args.sketch, "by": args.by}
    timed = {**options, "unit": args.unit}
    unions = {**timed, "since": args.since, "fill": args.fill}
    match args.command:
        case "overlap":
            return hll.overlap(sketches, args.label, **options)
        case "similar":
            threshold = args.threshold
            return hll.similarity_join(
                sketches, args.label, threshold=threshold, sketch=args.sketch
            )
        case "venn":
            return hll.venn(sketches, args.label, **options)
        case "rolling":
            (periods,) = args.periods or [None]
            return hll.rolling(sketches, args.time, days=args.days, periods=periods, **unions)
        case "cumulative":
            return hll.cumulative(sketches, args.time, reset=args.reset, **unions)
        case "growth":
            return hll.growth(sketches, args.time, since=args.since, **timed)
        case "retention":
            cohort = args.cohort or "active"
            return hll.retention(sketches, args.time, periods=args.periods, cohort=cohort, **timed)
        case "count" if args.time:
            return hll.rolling(sketches, args.time, periods=1, **timed)
        case _:
            return sketches if args.key else hll.merge(sketches, **options)


def _deliver(rows: DataFrame, args: Namespace, output: Output | None) -> None:
    if args.command in ("count", "rolling", "cumulative"):
        rows = with_counts(rows, rows.columns[:-1], check_confidence(args.confidence))
    if output:
        output.write(rows, ends_in_sketches=args.command in ("sketch", "merge"))
    elif args.command in ("overlap", "similar"):
        groups = rows.columns[: len(args.by)]
        print_rows(rows.select(*map(quoted, groups), *_PAIR_HEADLINE.split()))
    elif args.command == "growth":
        labels = rows.columns[: -len(GROWTH_FIELDS)]
        print_rows(rows.select(*map(quoted, labels), *_GROWTH_HEADLINE.split()))
    else:
        print_rows(rows)


def _figure(answer: DataFrame, command: str) -> Figure:
    from spark_hll import plot

    figure: Figure = getattr(plot, "rolling" if command == "cumulative" else command)(answer)
    return figure
