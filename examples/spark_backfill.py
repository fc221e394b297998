"""Fit history on Spark, then let `learn` go on from it. Needs the "spark" extra and Java."""

import os
import subprocess
import sys
import tempfile

from pyspark.sql import SparkSession, functions

from online_sqn import SQNRegressor, spark

os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
session = SparkSession.builder.master("local[2]").config("spark.ui.enabled", False).getOrCreate()

# The same problem as generator:linear, which stands in for the live topic below.
features = [functions.randn(100 * number).alias(f"x{number}") for number in range(3)]
history = session.range(200_000, numPartitions=4).select(*features)
history = history.withColumn("y", history.x0 + history.x1 + history.x2 + functions.randn(999))

model = spark.fit(SQNRegressor(), history, "y")
session.stop()

with tempfile.TemporaryDirectory() as folder:
    model.save(backfill := f"{folder}/backfill.safetensors")
    for arguments in (
        [
            "learn",
            "generator:linear?features=3",
            "--store",
            f"{folder}/store",
            "--init",
            backfill,
            "--target",
            "y",
        ],
        ["inspect", f"{folder}/store"],
    ):
        subprocess.run([sys.executable, "-m", "online_sqn", *arguments], check=True)
