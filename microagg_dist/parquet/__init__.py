"""All that knows the bytes of Parquet: footers, pages, decoding, encoding and copying."""
