"""Passes over the data that only some inputs and options need."""
