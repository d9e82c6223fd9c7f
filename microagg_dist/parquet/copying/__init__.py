"""Copies column chunks from one Parquet file to another, as bytes.

`footers` reads and rewrites a file's footer, `chunks` copies one chunk, and `dictionaries` takes
the unused entries out of it. docs/design/copying.md gives the reasons.
"""
