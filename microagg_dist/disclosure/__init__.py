"""Searches for the columns, codes, orders and settings that give a secret away."""
