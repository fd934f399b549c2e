"""Users' fields: checking arrays against a mesh, and reading and writing their files."""
