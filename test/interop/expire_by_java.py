"""Expires snapshots with the Java library's own clean-up, as engines other than Spark do."""


def main(spark, args):
    name, *dropped_tags = args
    table = spark._jvm.org.apache.iceberg.spark.Spark3Util.loadIcebergTable(spark._jsparkSession, name)
    for tag in dropped_tags:
        table.manageSnapshots().removeTag(tag).commit()
    table.expireSnapshots().expireOlderThan(2**62).commit()
