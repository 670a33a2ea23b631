"""The tables and the chart of performance.md."""

from typing import Any

import numpy as np

from benchmarks import data, lake, routes
from experiments.report import PAGE, Report, new_figure
from spark_hll.core.formats import FORMATS

Results = dict[str, Any]

_ROUTES = {
    "sketch_parquet": "`sketch_parquet`",
    "sketch": "`hll.sketch`",
    "arrow": "Arrow route",
    "hll_sketch_agg": "`hll_sketch_agg`",
    "approx": "`approx_count_distinct`",
    "exact": "`count_distinct`",
    "read": "bare read",
    "transfer": "bare transfer",
}


def write(results: Results, quick: bool) -> None:
    """Fill the page, but for the tables of Delta and Iceberg."""
    report = _report(quick)
    rows = []
    for key in data.KEYS:
        for label in data.GROUPS:
            case = results[f"{key} {label}"]
            times = [f"{case[name][0]:.1f}" if name in case else "" for name in _ROUTES]
            gain = _ratio(case, "hll_sketch_agg", "sketch_parquet")
            rows.append(
                [key, label, *times, f"**{gain:.1f}×**", f"{case['sketch_parquet'][1]:.0f}"]
            )
    report.table("routes", ["key", "groups", *_ROUTES.values(), "gain", "worker MB"], rows)
    report.table("others", ["what", "ours", "beside", "theirs", "ratio"], _others(results))
    report.table("memory", ["case", "route", "peak of a Python worker"], _memory(results))
    found = results["similarity"]
    shares = [[f"{found['recall']:.1%}", f"{found['checked']:.4%}"]]
    report.table("similarity", ["planted pairs found", "share of all pairs checked"], shares)
    report.figure("routes", _chart(results))


def write_lake(results: Results, quick: bool) -> None:
    """Fill the tables of Delta and Iceberg."""
    report, rows = _report(quick), []
    for kind, label in lake.ROWS:
        case = results[f"{kind} {label}"]
        times = [f"{case[name][0]:.1f}" for name in ("direct", "usual", "hll_sketch_agg")]
        gain = _ratio(case, "hll_sketch_agg", "direct")
        rows.append([kind, label, *times, f"**{gain:.1f}×**", f"{case['direct'][1]:.0f}"])
    header = [
        "table",
        "groups",
        "`direct=True`",
        "without",
        "`hll_sketch_agg`",
        "gain",
        "worker MB",
    ]
    report.table("lake", header, rows)
    rows = [
        [kind, *(f"{results[f'planning {kind}'][who][0]:.2f}" for who in ("ours", "spark"))]
        for kind in lake.KINDS
    ]
    report.table("planning", ["table", "the call with `direct=True`", "Spark's own planning"], rows)


def write_over_time(results: Results, quick: bool) -> None:
    """Fill the table of long histories."""
    rows = []
    for name in ("cumulative", "growth"):
        case = results[name]
        times = [f"{case[size][0]:.1f}" for size in ("small", "large")]
        peaks = [f"{case[size][1]:.0f}" for size in ("small", "large")]
        rows.append([f"`{name}`", *times, f"**{_ratio(case, 'large', 'small'):.1f}×**", *peaks])
    header = ["analysis", "2,000 days", "20,000 days", "ratio", "worker MB, 2,000", "20,000"]
    _report(quick).table("over time", header, rows)


def write_adding(results: Results, quick: bool) -> None:
    """Fill the table of `merge_into`."""
    rows = []
    for kind in lake.KINDS:
        case = results[f"adding {kind}"]
        times = [f"{case[size][0]:.2f}" for size in ("small", "large")]
        rows.append([kind, *times, f"**{_ratio(case, 'large', 'small'):.2f}×**"])
    _report(quick).table("adding", ["table", "to 10 days", "to 1,000 days", "ratio"], rows)


def write_formats(results: Results, quick: bool) -> None:
    """Fill the table of other systems' formats."""
    rows, (ours, *others) = [], FORMATS
    for key, label in routes.FORMAT_CASES:
        case = results[f"formats {key} {label}"]
        ratios = [f"{_ratio(case, name, ours):.1f}×" for name in others]
        rows.append([key, label, f"{case[ours][0]:.1f}", *ratios])
    _report(quick).table("formats", ["key", "groups", "ours, seconds", *others], rows)


def _report(quick: bool) -> Report:
    """A quick run fills a copy under build/."""
    return Report(data.FOLDER if quick else PAGE.parent, page=PAGE.with_name("performance.md"))


def _ratio(case: Results, slower: str, faster: str) -> float:
    return float(case[slower][0] / case[faster][0])


def _others(results: Results) -> list[list[str]]:
    scaling = {size: case["sketch_parquet"] for size, case in results["scaling"].items()}
    cases = results | {"scaling": scaling}
    pairs = [
        ("`Sketch.update`, 2 million longs", "update", "ours", "the `datasketches` loop", "peer"),
        ("`hll.merge`, 100,000 sketches", "merge", "ours", "`hll_union_agg`", "peer"),
        ("`H.estimate`, 100,000 sketches", "estimate", "ours", "a UDF that only reads", "peer"),
        ("joint ML, a pair, from bytes", "joint", "ours", "scipy's BFGS with a gradient", "peer"),
        ("the same", "joint", "ours", "scipy's BFGS without", "no gradient"),
        ("the same, with intervals", "joint", "intervals", "without intervals", "ours"),
        ("`overlap`, 499,500 pairs", "overlap", "ours", "cross join with `H.joint`", "peer"),
        ("the same", "overlap", "ours", "Spark's inclusion–exclusion", "built-in"),
        ("`similarity_join`, 20,000 sets", "similarity", "large", "2,000 sets", "small"),
        ("`sketch_parquet`, 200 million rows", "scaling", "large", "20 million", "small"),
    ]
    rows = []
    for what, name, ours, beside, theirs in pairs:
        case = cases[name]
        gain = _ratio(case, theirs, ours)
        verdict = f"{gain:.1f}× faster" if gain >= 1 else f"{1 / gain:.1f}× the time"
        rows.append([what, _duration(case[ours][0]), beside, _duration(case[theirs][0]), verdict])
    return rows


def _memory(results: Results) -> list[list[str]]:
    cases = {
        "1,000,000 groups": results["long 1,000,000"],
        "100 groups at precision 21": results["precision 21"],
        "2,000 groups, 20 million rows": results["scaling"]["small"],
        "2,000 groups, 200 million rows": results["scaling"]["large"],
    }
    return [
        [name, _ROUTES[route], f"{case[route][1]:.0f} MB"]
        for name, case in cases.items()
        for route in ("sketch_parquet", "arrow")
        if route in case
    ]


def _duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.1f} s"
    return f"{seconds * 1e3:.1f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.0f} µs"


def _chart(results: Results) -> Any:
    figure = new_figure(9, 4)
    axes = figure.subplots()
    shown = ["sketch_parquet", "sketch", "hll_sketch_agg", "exact"]
    places = np.arange(len(data.GROUPS))
    for index, name in enumerate(shown):
        seconds = [results[f"long {label}"][name][0] for label in data.GROUPS]
        color = ["#1f5f8b", "#7fb2d6", "#e08a3c", "#9aa3ab"][index]
        label = _ROUTES[name].strip("`")
        bars = axes.bar(places + 0.2 * index - 0.3, seconds, 0.19, label=label, color=color)
        axes.bar_label(bars, fmt="%.1f", fontsize=8)
    axes.set_xticks(places, list(data.GROUPS))
    axes.set(xlabel="groups", ylabel="seconds", title="20 million long keys at precision 14")
    axes.set_axisbelow(True)
    figure.legend(loc="outside lower center", ncols=len(shown), frameon=False)
    return figure
