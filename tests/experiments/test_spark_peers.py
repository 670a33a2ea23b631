import math

import pytest

from experiments import spark_peers
from experiments.trials import relative_rmse


@pytest.mark.stress
def test_counts_of_real_keys_have_the_standard_error(spark):
    n, trials = 50_000, 40
    estimates = spark_peers.count_estimates(spark, n, trials)
    assert len(estimates) == trials
    for column in estimates.to_numpy().T:
        assert relative_rmse(column, n) == pytest.approx(1.04 / 64, rel=4 / math.sqrt(2 * trials))


@pytest.mark.stress
def test_we_win_on_a_large_overlap_and_theta_on_a_tiny_one(spark):
    if not spark.catalog.functionExists("theta_sketch_agg"):
        pytest.skip("theta sketches came with Spark 4.1")
    cases = [(30_000, 30_000, 30_000), (30_000, 30_000, 1)]
    estimates = spark_peers.overlap_estimates(spark, cases, 20)
    for case, winner, loser in ((0, "ml", "theta11"), (1, "theta10", "ml")):
        found, truth = estimates[estimates["case"] == case], cases[case][2]
        assert relative_rmse(found[winner], truth) < relative_rmse(found[loser], truth)
