"""Places that hold files: local disks and fsspec URLs, and locks on them."""
