"""Named, independent streams of random numbers.

Every random number of a study comes from `generator`. A draw depends only on the seed, the stream
and a key such as the sample's index, so no result depends on the order or the number of workers.
"""

import numpy as np

# A stream is identified by its position. Append new names, since any other change alters results.
# The less evident names:
#   shifted              test samples from another distribution than the training samples
#   user                 samples that a user draws in Python, with `Problem.sample`
#   propagation          PDE solves that estimate statistics under random inputs
#   control, fit, edges  for those statistics: the control variate's samples, the samples that
#                        calibrate it, and the draws for histogram edges and for solves in the tails
#   chains               MCMC
#   sensitivity          Sobol indices; "sensitivity control" is for their control variate
#   truth, noise         the true inputs and the errors of synthetic observations
#   refinement, finer    samples for adaptive refinement, and for the discretization error
#   rare                 importance sampling of rare events
#   design, fresh        samples on which a design is optimized, and on which it is validated
#   coarser              extra solves on a coarser mesh, which serves as a control variate
#   enrichment, unsolved inputs that are never solved: for a network's bases, and for its loss
STREAMS = (
    *("train", "test", "shifted", "user", "propagation", "control", "fit", "edges"),
    *("truth", "noise", "chains", "refinement"),
    *("sensitivity", "sensitivity control", "coarser", "finer", "rare"),
    *("design", "fresh"),
    *("enrichment", "unsolved"),
    "sensitivity corrected",
)


def generator(seed: int, stream: str, *key: int) -> np.random.Generator:
    """Return a generator that is independent of those of every other seed, stream and key."""
    sequence = np.random.SeedSequence(seed, spawn_key=(STREAMS.index(stream), *key))
    return np.random.default_rng(sequence)
