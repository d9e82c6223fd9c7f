"""Stata, SPSS and SAS files, whose variables have labels, missing codes and display formats.

`stata`, `spss` and `sas` each open one package's files as `variables` says, and `reader` does the
rest for all three, after a `first_pass` over each file.

ReadStat, through pyreadstat, reads every `header`. It does not read the rows: it hands over a
stretch of them only after it has read the header, all long strings and, in a compressed file, all
earlier rows again. The rows are fixed-width records, which NumPy converts a batch at a time.
"""
