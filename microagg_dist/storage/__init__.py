"""Private. The input, the work folder and the release: all fsspec and Parquet code."""
