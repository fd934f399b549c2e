"""What weak forms are written in: the mesh, the spaces and the variables as UFL."""
