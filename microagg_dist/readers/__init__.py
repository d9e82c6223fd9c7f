"""Reads the input as one table, whatever its format.

`listing` finds the files and `formats` says what they are. `table` checks their columns and gives
them one schema, and `parquet` reads them within a memory budget. Any other format has a reader
behind `interface`, and is spooled to Parquet first: `csv`, `excel`, `labelled`
(Stata, SPSS and SAS), `lakehouse` (Delta and Iceberg) and `frames`. `where` picks files and rows.
"""
