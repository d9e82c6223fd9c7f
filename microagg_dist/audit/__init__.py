"""Private. Checks of a release and evidence about it."""
