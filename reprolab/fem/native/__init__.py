"""C and C++: the sources, and compiling them and forms for this very processor."""
