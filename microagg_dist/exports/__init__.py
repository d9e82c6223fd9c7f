"""A release as one file, written as a stream.

`interface` says what a writer is given. `text` writes CSV and TSV, `parquet` Parquet, and
`statistical` the files of Stata and SPSS. Before that, a `survey` of the rows may be needed, and a
`shuffle`, which `row_numbers` would undo. The file is written as a `draft`.
"""
