"""Local minima under constraints, in the unit box. These see only a function."""
