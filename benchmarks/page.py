"""The tables and the chart of performance.md."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import data, lake, routes, store
from experiments.report import PAGE, Report, new_figure
from spark_hll.core.formats import FORMATS

Results = dict[str, Any]
Table = tuple[list[str], list[list[str]]]

_ROUTES = {
    "sketch_parquet": "direct read",
    "sketch": "`hll.sketch`",
    "unchecked": "`hll.sketch`, check off",
    "hll_sketch_agg": "`hll_sketch_agg`",
    "tuned": "tuned",
    "read": "bare read",
}
_OURS = ("sketch_parquet", "sketch", "unchecked")


def write(results: Results, quick: bool) -> list[str]:
    """Fill each table whose cases are measured, and name the others. A quick run fills a copy."""
    report = Report(data.FOLDER if quick else PAGE.parent, page=PAGE.with_name("performance.md"))
    tables: dict[str, Callable[[Results], Table]] = {
        "lake": _lake,
        "spark 3.5": _spark_35,
        "planning": _planning,
        "store": _store,
        "routes": _routes,
        "large": _large,
        "rivals": _rivals,
        "pipeline": _pipeline,
        "small table": _small_table,
        "frequency": _frequency,
        "kernels": _kernels,
        "others": _others,
        "similarity": _similarity,
        "over time": _over_time,
        "formats": _formats,
        "adding": _adding,
        "memory": _memory,
    }
    unwritten = []
    for name, table in tables.items():
        try:
            header, rows = table(results)
        except KeyError:
            unwritten.append(name)
        else:
            report.table(name, header, rows)
    if "routes" not in unwritten:
        report.figure("routes", _chart(results))
    return unwritten


def _routes(results: Results) -> Table:
    rows = []
    for key, label in routes.CASES:
        case = results[f"{key} {label}"]
        times = [_with_gain(case, name) if name in _OURS else _time(case, name) for name in _ROUTES]
        rows.append([key, label, *times, f"{case['sketch_parquet'][1]:.0f}"])
    return ["key", "groups", *_ROUTES.values(), "worker MB"], rows


def _large(results: Results) -> Table:
    rows = []
    for (key, label), peers in routes.LARGE_CASES.items():
        case, cells = results[f"large {key} {label}"], []
        for name in ("fast", "sketch_parquet"):
            gains = (f" (**{_ratio(case, peer, name):.1f}×**)" for peer in peers)
            cells.append(_time(case, name) + "".join(gains))
        cells += [f"{_ratio(case, 'sketch_parquet', 'fast'):.2f}×", _time(case, "read")]
        cells.append("".join(_time(case, peer) for peer in peers))
        peaks = f"{case['fast'][1]:.0f} / {case['sketch_parquet'][1]:.0f}"
        rows.append([key, label, *cells, peaks])
    header = ["with `[fast]`", "default install", "gain", "bare read", "`hll_sketch_agg`"]
    return ["key", "groups", *header, "worker MB"], rows


def _rivals(results: Results) -> Table:
    names = {
        "approx": "`approx_count_distinct`",
        "exact": "`count_distinct`",
        "transfer": "bare transfer",
        "unchecked transfer": "bare transfer, check off",
    }
    return list(names.values()), [[_time(results["long 2,000"], name) for name in names]]


def _lake(results: Results) -> Table:
    rows = []
    for kind, label in lake.ROWS:
        case = results[f"{kind} {label}"]
        times = [_with_gain(case, "direct"), _time(case, "hll_sketch_agg"), _time(case, "tuned")]
        rows.append([kind, label, *times, f"{case['direct'][1]:.0f}"])
    return ["table", "groups", "`direct=True`", "`hll_sketch_agg`", "tuned", "worker MB"], rows


def _spark_35(results: Results) -> Table:
    rows = []
    for kind, label in lake.ROWS_35:
        case = results[f"3.5 {kind} {label}"]
        ours = [_with_gain(case, name) for name in ("direct", "plain")]
        rows.append([kind, label, *ours, _time(case, "hll_sketch_agg"), _time(case, "tuned")])
    return ["table", "groups", "`direct=True`", "plain call", "`hll_sketch_agg`", "tuned"], rows


def _planning(results: Results) -> Table:
    return ["table", "the call with `direct=True`", "Spark's own planning"], [
        [kind, *(_time(results[f"planning {kind}"], who, 2) for who in ("ours", "spark"))]
        for kind in lake.KINDS
    ]


def _store(results: Results) -> Table:
    rows = []
    for kind in store.TABLES:
        case = results[f"store {kind}"]
        ours, theirs = (f"{case['requests'][name]:,}" for name in ("direct", "hll_sketch_agg"))
        times = _with_gain(case, "direct"), _time(case, "hll_sketch_agg")
        rows.append([kind, times[0], ours, times[1], theirs, f"{case['direct'][1]:.0f}"])
    return ["table", "`direct=True`", "requests", "`hll_sketch_agg`", "requests", "worker MB"], rows


def _pipeline(results: Results) -> Table:
    rows = []
    for key in routes.PIPELINE_KEYS:
        case = results[f"pipeline {key}"]
        inside = f"{_time(case, 'pipeline')} (**{_ratio(case, 'pipeline', 'sketch'):.1f}×**)"
        rows.append([key, inside, _time(case, "sketch"), _time(case, "sketch_agg")])
    return ["key", "`hll.sketch` in a pipeline", "outside", "`H.sketch_agg`"], rows


def _small_table(results: Results) -> Table:
    case = results["small table"]
    rows = []
    for name in (name for name in case if not name.startswith("hll_")):
        in_sql = ["", ""]
        if (twin := f"hll_{name}") in case:
            in_sql = [_time(case, twin, 2), f"**{_ratio(case, twin, name):.1f}×**"]
        rows.append(
            [f"`{name}`", _time(case, name, 2), f"{_ratio(case, name, 'merge'):.1f}×", *in_sql]
        )
    return ["call", "seconds", "times the merge", "table function", "times the call"], rows


def _frequency(results: Results) -> Table:
    case = results["frequency"]
    cells = [_time(case, "ours"), _time(case, "peer"), f"**{_ratio(case, 'ours', 'peer'):.1f}×**"]
    return ["`hll.frequency`", "`hll.merge`", "ratio", "worker MB"], [
        [*cells, f"{case['ours'][1]:.0f}"]
    ]


def _similarity(results: Results) -> Table:
    found = results["similarity"]
    shares = [f"{found['recall']:.1%}", f"{found['checked']:.4%}"]
    return ["planted pairs found", "share of all pairs checked"], [shares]


def _over_time(results: Results) -> Table:
    rows = []
    for name in ("cumulative", "growth"):
        case = results[name]
        times = [_time(case, size) for size in ("small", "large")]
        peaks = [f"{case[size][1]:.0f}" for size in ("small", "large")]
        rows.append([f"`{name}`", *times, f"**{_ratio(case, 'large', 'small'):.1f}×**", *peaks])
    return ["analysis", "2,000 days", "20,000 days", "ratio", "worker MB, 2,000", "20,000"], rows


def _adding(results: Results) -> Table:
    rows = []
    for kind in lake.KINDS:
        case = results[f"adding {kind}"]
        times = [_time(case, size, 2) for size in ("small", "large")]
        rows.append([kind, *times, f"**{_ratio(case, 'large', 'small'):.2f}×**"])
    return ["table", "to 10 days", "to 1,000 days", "ratio"], rows


def _formats(results: Results) -> Table:
    rows, (ours, *others) = [], FORMATS
    for key, label in routes.FORMAT_CASES:
        case = results[f"formats {key} {label}"]
        ratios = [f"{_ratio(case, name, ours):.1f}×" for name in others]
        rows.append([key, label, _time(case, ours), *ratios])
    return ["key", "groups", "ours, seconds", *others], rows


def _time(case: Results, name: str, digits: int = 1) -> str:
    return f"{case[name][0]:.{digits}f}" if name in case else ""


def _with_gain(case: Results, name: str) -> str:
    return (
        f"{_time(case, name)} (**{_built_in(case) / case[name][0]:.2f}×**)" if name in case else ""
    )


def _built_in(case: Results) -> float:
    """The seconds of Spark's aggregate, as it comes or tuned: whichever is faster."""
    return float(min(case[name][0] for name in ("hll_sketch_agg", "tuned") if name in case))


def _ratio(case: Results, slower: str, faster: str) -> float:
    return float(case[slower][0] / case[faster][0])


def _kernels(results: Results) -> Table:
    return _beside(
        results,
        ("`Sketch.update`, 2 million longs", "update", "ours", "the `datasketches` loop", "peer"),
        ("joint ML, a pair, from bytes", "joint", "ours", "scipy's BFGS with a gradient", "peer"),
        ("the same, with `[fast]`", "joint", "fast", "the same", "peer"),
    )


def _others(results: Results) -> Table:
    return _beside(
        results,
        ("`hll.merge`, 100,000 sketches", "merge", "ours", "`hll_union_agg`", "peer"),
        ("`H.estimate`, 100,000 sketches", "estimate", "ours", "a UDF that only reads", "peer"),
        ("`overlap`, 499,500 pairs", "overlap", "ours", "Spark's inclusion–exclusion", "built-in"),
        ("`similarity_join`, 20,000 sets", "similarity", "large", "2,000 sets", "small"),
    )


def _beside(results: Results, *pairs: tuple[str, str, str, str, str]) -> Table:
    """Each pair has our title, the case, our rival in it, and the other's title and rival."""
    rows = []
    for what, name, ours, beside, theirs in pairs:
        case = results[name]
        gain = _ratio(case, theirs, ours)
        verdict = f"{gain:.1f}× faster" if gain >= 1 else f"{1 / gain:.1f}× the time"
        rows.append([what, _duration(case[ours][0]), beside, _duration(case[theirs][0]), verdict])
    return ["what", "ours", "beside", "theirs", "ratio"], rows


def _memory(results: Results) -> Table:
    million, finest = results["long 1,000,000"], results["precision 21"]
    cases = [
        ("1,000,000 groups", "Arrow route", million["unchecked"]),
        ("100 groups at precision 21", "direct read", finest["sketch_parquet"]),
        ("100 groups at precision 21", "Arrow route", finest["sketch"]),
        ("500 key columns", "direct read", results["500 keys"]["direct"]),
    ]
    rows = [[name, route, f"{timing[1]:.0f} MB"] for name, route, timing in cases]
    return ["case", "route", "peak of a Python worker"], rows


def _duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.1f} s"
    return f"{seconds * 1e3:.1f} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.0f} µs"


def _chart(results: Results) -> Any:
    figure = new_figure(9, 4)
    axes = figure.subplots()
    cases = [results[f"long {label}"] for label in data.GROUPS]
    shown = {_ROUTES[name].replace("`", ""): [case[name][0] for case in cases] for name in _OURS}
    shown["hll_sketch_agg, at its best"] = list(map(_built_in, cases))
    places = np.arange(len(cases))
    for index, (label, seconds) in enumerate(shown.items()):
        color = ["#1f5f8b", "#b5d2e8", "#6aa3cc", "#e08a3c"][index]
        bars = axes.bar(places + 0.2 * index - 0.3, seconds, 0.19, label=label, color=color)
        axes.bar_label(bars, fmt="%.1f", fontsize=8)
    axes.set_xticks(places, list(data.GROUPS))
    axes.set(xlabel="groups", ylabel="seconds", title="20 million long keys at precision 14")
    axes.set_axisbelow(True)
    figure.legend(loc="outside lower center", ncols=len(shown), frameon=False)
    return figure
