"""Write a study's trained network and its samples to files that need no reprolab.

- `model` exports a network and checks the file, in one of the `formats`.
- `data` writes the samples as HDF5.
- `description` says what the inputs and the states are, for the readers of either file.
"""
