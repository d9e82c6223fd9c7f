"""Optimal microaggregation, out of core."""
