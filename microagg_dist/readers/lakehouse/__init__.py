"""Tables in which only a log says which rows exist.

`folders` recognises them. `delta` and `iceberg` each turn one version of a log into a `Snapshot`,
with the help of the format's own library. `data_files` then reads its Parquet files like any
others: with the input's credentials, within the memory budget and in a fixed order.
"""
