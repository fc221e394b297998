import sys

import numpy as np
import pytest

from online_sqn import ELMClassifier, OnlineSQNError, SQNRegressor, load, spark
from tests.support import needs, tables
from tests.support.cli import inspect, learn

pytestmark = [pytest.mark.external, pytest.mark.xdist_group("spark")]


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    needs.program("java")
    from pyspark.sql import SparkSession

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        settings = {
            "spark.ui.enabled": False,
            "spark.driver.host": "127.0.0.1",
            "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
            "spark.sql.shuffle.partitions": 2,
            "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        }
        session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
        yield session
        session.stop()


def in_eight(session, table):
    rows = session.sparkContext.parallelize(table.values.tolist(), 8)
    frame = session.createDataFrame(rows, list(table.columns))
    assert frame.rdd.getNumPartitions() == 8
    return frame


def test_a_backfill_and_then_learn_equal_lstsq_on_all_rows(session, tmp_path):
    table = tables.regression(3000).assign(w=np.linspace(0.5, 2, 3000))
    table.loc[1900:1950, "city"] = "Mons"
    old, new = table[:2000], table[2000:]
    model = spark.fit(SQNRegressor(l2=0), in_eight(session, old), "y", weight="w")
    expected = tables.lstsq_predictions(old.drop(columns="w"), weights=old.w)
    np.testing.assert_allclose(
        model.predict_many(old.drop(columns=["y", "w"])), expected, atol=1e-8
    )

    model.save(tmp_path / "backfill")
    options = ("--init", tmp_path / "backfill", "--target", "y", "--weight", "w")
    learn(tables.saved(new, tmp_path / "new.csv"), tmp_path / "store", *options)
    assert inspect(tmp_path / "store")["rows"] == 3000
    expected = tables.lstsq_predictions(table.drop(columns="w"), weights=table.w)
    np.testing.assert_allclose(load(tmp_path / "store").predict_many(table), expected, atol=1e-8)


def test_an_elm_over_eight_partitions_predicts_as_one_process_does(session):
    table = tables.classification(4000)
    table.loc[3990:, "y"] = "rare"
    X, single = table.drop(columns="y"), ELMClassifier(hidden=40)
    single.learn_many(X, table.y)
    fitted = spark.fit(ELMClassifier(hidden=40), in_eight(session, table), "y")
    assert fitted.n_rows == 4000
    np.testing.assert_allclose(
        fitted.predict_proba_many(X), single.predict_proba_many(X), atol=1e-8
    )


def test_bad_rows_and_settings_raise_our_own_errors(session):
    frame = session.createDataFrame([(1.0, 2.0), (float("inf"), 3.0)], ["speed", "y"])
    with pytest.raises(OnlineSQNError, match='"speed" holds inf'):
        spark.fit(SQNRegressor(), frame, "y")
    with pytest.raises(OnlineSQNError, match="depends on the rows' order"):
        spark.fit(SQNRegressor(adapt=True), frame, "y")
