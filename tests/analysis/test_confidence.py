import datetime as dt
from functools import partial

import pytest

import spark_hll as hll
from tests.support import stored, table


@pytest.mark.parametrize(
    ("analysis", "prefix"),
    [
        (hll.overlap, "intersection_"),
        (hll.venn, ""),
        (lambda *given, **named: hll.frequency(*given, **named).where("times = 1"), "at_least_"),
        (partial(hll.funnel, steps=["2024-01-01", "2024-01-02"]), ""),
        (hll.growth, "retained_"),
        (partial(hll.retention, periods=[1, (0, None)]), ""),
        (partial(hll.retention, periods=[1], cohort="new"), ""),
    ],
)
@pytest.mark.slow
def test_the_width_of_an_interval_follows_the_confidence(spark, analysis, prefix):
    data = [(dt.date(2024, 1, n), stored(range(n * 10_000, (n + 8) * 10_000))) for n in (1, 2)]
    sketches = table(spark, data, "day date, sketch binary")
    narrow, wide = (
        sum(row[f"{prefix}upper"] - row[f"{prefix}lower"] for row in result.collect())
        for result in (analysis(sketches, "day", confidence=level) for level in (0.6827, 0.9545))
    )
    assert wide / narrow == pytest.approx(2, rel=0.02)
    with pytest.raises(ValueError, match=r"pass 0\.95"):
        analysis(sketches, "day", confidence=95)
