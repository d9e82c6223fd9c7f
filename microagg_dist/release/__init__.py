"""A release: its schema, its files and their footers, and publishing them all at once."""
