"""PyIceberg and DuckDB's Iceberg extension. Each reads a table into a plain Parquet file."""

import contextlib
import importlib.resources
import threading
from urllib.parse import urlparse

import duckdb
import pyarrow.parquet
from pyiceberg.catalog import load_catalog
from pyiceberg.table import StaticTable
from serving import serve


def storage_properties(table):
    given = table.get("catalog", table).get("properties", {})
    # Without a region, PyArrow asks AWS for the bucket's.
    return {"s3.region": "us-east-1", **given}


@contextlib.contextmanager
def loaded(table):
    properties = storage_properties(table)
    if "metadataLocation" in table:
        yield StaticTable.from_metadata(table["metadataLocation"], properties)
        return
    ref = table["catalog"]
    settings = {key: ref[key] for key in ("type", "uri", "warehouse") if key in ref}
    if ref["type"] == "postgres":
        uri = urlparse(ref["uri"])._replace(scheme="postgresql+psycopg2", query="options=-csearch_path%3Dtide")
        settings.update(type="sql", uri=uri.geturl(), init_catalog_tables="false")
    with load_catalog("tideberg", **settings, **properties) as catalog:
        yield catalog.load_table(tuple(table["name"]))


def pyiceberg_read(table, out, filter="true", snapshotId=None):
    with loaded(table) as iceberg:
        scan = iceberg.scan(row_filter=filter, snapshot_id=snapshotId and int(snapshotId))
        pyarrow.parquet.write_table(scan.to_arrow(), out)


def pyiceberg_select(table, column, filters):
    with loaded(table) as iceberg:
        return [iceberg.scan(filter, (column,)).to_arrow()[column].to_pylist() for filter in filters]


def literal(text):
    return "'" + text.replace("'", "''") + "'"


database = duckdb.connect(config={"autoinstall_known_extensions": False, "extension_directory": "extensions"})
for extension in ("avro", "httpfs", "iceberg"):
    (file,) = importlib.resources.files(f"duckdb_extension_{extension}").rglob("*.duckdb_extension")
    database.execute(f"LOAD {literal(str(file))}")


# Two reads that create the same secret at once would conflict.
SECRETS_LOCK = threading.Lock()


@contextlib.contextmanager
def duckdb_scan(table, snapshotId=None):
    # Of the catalogs DuckDB knows only REST, so PyIceberg looks up the metadata file for it.
    location = table.get("metadataLocation")
    if not location:
        with loaded(table) as iceberg:
            location = iceberg.metadata_location
    with database.cursor() as duck:
        if location.startswith("s3"):
            with SECRETS_LOCK:
                allow_s3(duck, storage_properties(table), urlparse(location).netloc)
        snapshot = f", snapshot_from_id = {int(snapshotId)}" if snapshotId else ""
        yield duck, f"iceberg_scan({literal(location)}{snapshot})"


def duckdb_read(table, out, filter="true", snapshotId=None):
    with duckdb_scan(table, snapshotId) as (duck, scan):
        duck.execute(f"COPY (FROM {scan} WHERE {filter}) TO {literal(out)} (FORMAT parquet)")


def duckdb_select(table, column, filters):
    with duckdb_scan(table) as (duck, scan):
        queries = [f'SELECT "{column}" FROM {scan} WHERE {filter}' for filter in filters]
        return [[row[0] for row in duck.execute(query).fetchall()] for query in queries]


def allow_s3(duck, properties, bucket):
    endpoint = urlparse(properties["s3.endpoint"])
    duck.execute(
        f"""CREATE OR REPLACE SECRET "{bucket}" (TYPE s3, SCOPE 's3://{bucket}/', URL_STYLE 'path',
        ENDPOINT {literal(endpoint.netloc)}, USE_SSL {endpoint.scheme == 'https'},
        REGION {literal(properties['s3.region'])}, KEY_ID {literal(properties['s3.access-key-id'])},
        SECRET {literal(properties['s3.secret-access-key'])})"""
    )


def run_script(code, table=None):
    scope = {"result": None}
    with loaded(table) if table else contextlib.nullcontext() as scope["table"]:
        exec(code, scope)
    return scope["result"]


serve(pyiceberg_read, pyiceberg_select, duckdb_read, duckdb_select, run_script)
