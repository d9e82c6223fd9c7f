"""One file per stage. A stage is a set of tasks that meet only in the work folder.

Every job reads, scans, splits, sorts, finds the shortest path and traces it, and `run` then
writes. `--joint` adds standardise and local_search. `../solve.py` calls them in their order.
"""
