"""A file for each command, from its settings to its result. The public functions come from here."""
