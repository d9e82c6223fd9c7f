"""Stata's .dta and SPSS's .sav.

Both start with a header that depends on the values, so each column's `profile` is taken first.
`variables` then turns the columns into what the package can hold, within the limits in `packages`
and with its own count of `dates`. `stata` and `spss` write the bytes, and `writer` joins it all.

No library is used. pyreadstat writes only whole tables, and none streams Stata's long strings.
"""
