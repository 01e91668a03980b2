"""Spark sessions on this machine, bound to loopback and with no web interface."""

import atexit
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

LOOPBACK = "127.0.0.1"


def start(master, settings=None):
    import pyspark
    from pyspark.sql import SparkSession

    folder = tempfile.mkdtemp(prefix="spark-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # A local cluster starts its executors from these.
    os.environ.update(SPARK_LOCAL_IP=LOOPBACK, SPARK_LOCAL_HOSTNAME=LOOPBACK, PYSPARK_PYTHON=sys.executable)
    os.environ.setdefault("SPARK_HOME", str(Path(pyspark.__file__).parent))
    os.environ.setdefault("SPARK_SCALA_VERSION", "2.13")
    common = {
        "spark.driver.host": LOOPBACK,
        "spark.driver.bindAddress": LOOPBACK,
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.local.dir": folder,
        "spark.sql.warehouse.dir": folder,
        "spark.sql.shuffle.partitions": "2",
    }
    spark = SparkSession.builder.master(master).config(map=common | (settings or {})).getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    return spark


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
