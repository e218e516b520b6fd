"""Spark with Iceberg's Java library. Results go into a folder of plain Parquet files."""

import json
import os
import runpy
import sys
import threading
from urllib.parse import urlparse

import pyspark
from pyspark.sql import SparkSession
from serving import serve

# Spark loads Hadoop's and AWS's classes, which insist on a region even for local endpoints.
os.environ.update(SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="localhost", AWS_REGION="us-east-1")
root = SparkSession.builder.config(
    map={
        "spark.master": "local[2]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "2g",
        "spark.driver.extraClassPath": ":".join(sys.argv[3:]),
        # Tests run many short jobs, for which the optimising compiler costs more than it saves.
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.extensions": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
        "spark.sql.catalog.default_iceberg": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.default_iceberg.type": "hadoop",
        "spark.sql.catalog.default_iceberg.warehouse": os.getcwd(),
        "spark.sql.catalog.default_iceberg.cache-enabled": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.caseSensitive": "true",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
        "spark.sql.parquet.datetimeRebaseModeInWrite": "CORRECTED",
    }
).getOrCreate()

sessions = {}
sessions_lock = threading.Lock()


def catalog_properties(catalog):
    properties = {key: catalog[key] for key in ("type", "uri", "warehouse") if key in catalog}
    if catalog["type"] == "postgres":
        url = urlparse(catalog["uri"])
        # Iceberg 1.4 has no short name for this catalog.
        del properties["type"]
        properties.update(
            {
                "catalog-impl": "org.apache.iceberg.jdbc.JdbcCatalog",
                "uri": f"jdbc:postgresql://{url.hostname}:{url.port}{url.path}?currentSchema=tide",
                "jdbc.user": url.username,
                "jdbc.password": url.password,
                "warehouse": catalog.get("warehouse", os.getcwd()),
            }
        )
    given = catalog.get("properties", {})
    if "s3.endpoint" in given:
        properties.update({"io-impl": "org.apache.iceberg.aws.s3.S3FileIO", "s3.path-style-access": "true"})
    return {"cache-enabled": "false", **properties, **given}


def session_for(catalog):
    """A session for each catalog, since every one of them has to be named `tideberg`."""
    key = json.dumps(catalog, sort_keys=True)
    with sessions_lock:
        if key not in sessions:
            session = root.newSession()
            session.conf.set("spark.sql.catalog.tideberg", "org.apache.iceberg.spark.SparkCatalog")
            for name, value in catalog_properties(catalog).items():
                session.conf.set(f"spark.sql.catalog.tideberg.{name}", value)
            session.conf.set("spark.sql.defaultCatalog", "tideberg")
            sessions[key] = session
        return sessions[key]


def activated(session):
    # Iceberg takes its settings from the thread's active session, and each request has a new thread.
    package = "org.apache.spark.sql" if pyspark.__version__.startswith("3.") else "org.apache.spark.sql.classic"
    getattr(session._jvm, f"{package}.SparkSession").setActiveSession(session._jsparkSession)
    return session


def frame_of(table, snapshotId=None):
    if "catalog" in table:
        name = ".".join("`" + part.replace("`", "``") + "`" for part in table["name"])
        # Spark 3 ignores `versionAsOf` for a table of a catalog.
        version = f" VERSION AS OF {int(snapshotId)}" if snapshotId else ""
        return activated(session_for(table["catalog"])).sql(f"SELECT * FROM {name}{version}")
    reader = activated(root).read.format("iceberg")
    if snapshotId:
        reader = reader.option("versionAsOf", snapshotId)
    return reader.load(table["metadataLocation"])


def spark_read(table, out, filter="true", snapshotId=None):
    frame_of(table, snapshotId).where(filter).write.parquet(out)


def spark_select(table, column, filters):
    frame = frame_of(table)
    return [[row[0] for row in frame.where(filter).select(column).collect()] for filter in filters]


def spark_sql(catalog, sql, out):
    frame = activated(session_for(catalog)).sql(sql)
    if frame.columns:
        frame.write.parquet(out)


def spark_job(catalog, path, args):
    return runpy.run_path(path)["main"](activated(session_for(catalog)), args)


serve(spark_read, spark_select, spark_sql, spark_job)
