"""The mathematics of a release: arrays in, arrays out, with no files, Arrow or Dask.

In the order of a job: `hashing` tells strata apart, `shuffle` and `sort` order the records,
`shortest_path` finds the cheapest groups under one of the `costs`, `trace` reads off their
borders, and `groups` computes what they release. With `--joint`, the order comes from
`standardise`, `joint` and `local_search`.
"""
