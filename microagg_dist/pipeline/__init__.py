"""Private. The planner, one file per stage, and the one place that talks to Dask."""
