"""Finite elements: problems, the prior, the solver and the corrector. DOLFINx lives here."""

from reprolab.fem import startup  # noqa: F401  (its import order is the point)
