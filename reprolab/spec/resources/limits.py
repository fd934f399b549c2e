"""Sizes past which a spec (a study's YAML file) is refused, before it can exhaust the machine.

Unless noted, each is a choice: far above what a real study on one machine needs, and low enough
that a typing mistake or a runaway file gets a message and not a hang.
"""

SPEC_BYTES = 100_000
SPEC_VALUES = 20_000  # with YAML aliases expanded
SPEC_DEPTH = 30  # of nested mappings and lists
EXTENDS_DEPTH = 20  # of a chain of specs, each of which inherits from the next by `extends`
EXPRESSION_LENGTH = 4_000  # characters in one formula
EXPRESSION_DEPTH = 100  # of nested operations, which recursive functions must traverse
SWEEP_CASES = 1_000  # combinations of values in one parameter sweep
SAMPLES = 1_000_000  # for training or testing a neural network
TIME_STEPS = 1_000_000
SAVED_TIMES = 10_000  # at which a time-dependent solution is stored
OBSERVATIONS = 100_000  # measured values in an inverse problem
MESH_NODES = 5_000_000
CAD_NODES = {2: 2_000_000, 3: 500_000}  # by dimension; Gmsh needs minutes to mesh this many
MESH_BYTES = 2_000_000_000  # of a mesh or CAD file
# By dimension: on a mesh with more vertices, `geometry.morph` is not refused, but moves the inner
# points by an iterative solver. A factorization would take more than about half a gigabyte.
MORPH_FACTORED_NODES = {1: MESH_NODES, 2: 150_000, 3: 10_000}
# The one limit that is not a size. A solution in a user's data set is taken to solve a different
# problem if its relative distance from reprolab's own solution exceeds this.
AUDIT_TOLERANCE = 0.01
