"""How the inner loops are compiled to machine code, and how that is cached."""
