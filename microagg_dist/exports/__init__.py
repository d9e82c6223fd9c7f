"""Writers that turn the rows of a release into one file, as a stream.

`interface` says what each is given. `text` writes CSV and TSV, `parquet` Parquet, and
`statistical` the files of Stata and SPSS, whose headers need the `profile` of every column.
"""
