"""The six stages, in order: scan, split, sort, sweep, trace, write."""
