"""Private. Arrays in, arrays out: orderings, costs, the sweep and the groups."""
