"""One module for each kind of network, with a `build(spec, shape)` function."""
