"""Which of PETSc's solvers suits a system."""

import math
from typing import Any

from petsc4py import PETSc

from reprolab.errors import InputError
from reprolab.spec.solver import Solver

# Unknowns, by dimension, from which the next method is the faster one.
_MULTIFRONTAL_FROM = {1: math.inf, 2: 50_000, 3: 2_000}
_MULTIGRID_FROM = {1: math.inf, 2: 1_000_000, 3: 15_000}
_FACTORIZATIONS = ("lu", "cholesky")


class LinearMethod:
    def __init__(self, settings: Solver, size: int, dimension: int, mixed: bool) -> None:
        self.own = {name.lstrip("-"): value for name, value in settings.petsc.items()}
        self._multifrontal = size >= _MULTIFRONTAL_FROM[dimension]
        if "pc_type" in self.own:
            self.iterative = self.own["pc_type"] not in _FACTORIZATIONS
        elif settings.linear == "auto":
            self.iterative = (
                size >= _MULTIGRID_FROM[dimension] and not mixed
            )  # it fails on saddle points
        else:
            self.iterative = settings.linear == "iterative"
        if self.iterative and self.own.get("ksp_type") == "preonly":
            raise InputError(
                "solver.petsc: preonly solves nothing unless pc_type is lu or cholesky"
            )

    def options(self, definite: bool) -> dict[str, Any]:
        return self._defaults(definite) | self.own

    def _defaults(self, definite: bool) -> dict[str, Any]:
        metis = PETSc.Sys.hasExternalPackage("metis")
        if self.iterative:
            krylov = "cg" if definite else "gmres"
            return {
                "ksp_type": krylov,
                "pc_type": "gamg",
                "ksp_max_it": 1000,
                "ksp_gmres_restart": 100,
            }
        direct = {"ksp_type": "preonly", "pc_type": "cholesky" if definite else "lu"}
        if definite and not self._multifrontal and "pc_type" not in self.own:
            return direct | {"pc_factor_mat_ordering_type": "metisnd" if metis else "nd"}
        return direct | {
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 5 if metis else 2,  # ordering
            "mat_mumps_icntl_14": 50,  # percent of room for pivoting
            "mat_mumps_icntl_24": int(definite),  # counts zero pivots
            # An analysis that looked at values would tie results to the first matrix seen.
            "mat_mumps_icntl_6": 0,
            "mat_mumps_icntl_8": 0 if definite else 7,
            "mat_mumps_icntl_12": 1,
        }
