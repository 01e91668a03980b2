"""Spark sessions on this machine, bound to loopback and with no web interface."""

import atexit
import os
import shutil
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

LOOPBACK = "127.0.0.1"


def start(master, settings=None):
    import pyspark
    from pyspark.sql import SparkSession

    folder = tempfile.mkdtemp(prefix="spark-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # A local cluster starts its executors from these, and writes their logs under SPARK_HOME.
    for part in ("bin", "jars", "python"):
        (Path(folder) / part).symlink_to(Path(pyspark.__file__).parent / part)
    (Path(folder) / "RELEASE").touch()
    os.environ.update(SPARK_HOME=folder, SPARK_SCALA_VERSION="2.13", SPARK_LOCAL_DIRS=folder)
    os.environ.update(SPARK_LOCAL_IP=LOOPBACK, SPARK_LOCAL_HOSTNAME=LOOPBACK, PYSPARK_PYTHON=sys.executable)
    common = {
        "spark.driver.host": LOOPBACK,
        "spark.driver.bindAddress": LOOPBACK,
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.warehouse.dir": str(Path(folder) / "warehouse"),
        "spark.sql.shuffle.partitions": "2",
    }
    spark = SparkSession.builder.master(master).config(map=common | (settings or {})).getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    return spark


@contextmanager
def local_cluster(megabytes=1024, settings=None):
    """Two executor processes of one core each. A process can have only one Spark context at a time."""
    wait_for_both = {"spark.scheduler.minRegisteredResourcesRatio": "1", "spark.cores.max": "2"}
    memory = {"spark.executor.memory": f"{megabytes}m"}
    spark = start(f"local-cluster[2,1,{megabytes}]", wait_for_both | memory | (settings or {}))
    try:
        yield spark
    finally:
        spark.stop()


def executors(spark):
    """Spark's running totals for each executor, without the driver."""
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    found = context.statusStore().executorList(True)
    return [summary for summary in map(found.apply, range(found.size())) if summary.id() != "driver"]


@cache
def local_session():
    # The tests' queries are many and tiny, so compiling and re-planning them would cost more than it saves.
    settings = {
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC",
        "spark.sql.adaptive.enabled": "false",
        "spark.sql.codegen.wholeStage": "false",
        "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    }
    return start("local[2]", settings)
