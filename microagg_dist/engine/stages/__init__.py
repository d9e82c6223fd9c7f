"""One file per stage. A stage is a set of tasks that meet only in the work folder.

Every job first reads. Under a spread it then counts, and groups the cells. Otherwise it scans,
splits, sorts, finds the shortest path and traces it; `--joint` adds standardise and local_search.
`../ways.py` chooses the way, and `../sorted_way.py` has the order of the latter's stages.

A summary has other names for some: counting is part of "scan", the shortest path is "sweep", and
the local search is "tour".
"""
