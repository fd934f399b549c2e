"""Parts as a DOLFINx space, and the translation between its order of values and ours."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from reprolab.base.arrays import Array
from reprolab.fem.forms.domain import Domain
from reprolab.fields.parts import Part


class Space:
    """One part, or several in a mixed element, within flat rows of `size` entries."""

    def __init__(self, domain: Domain, parts: Iterable[Part], size: int | None = None) -> None:
        self.domain, self.parts = domain, tuple(parts)
        self.size = self.parts[-1].span.stop if size is None else size
        elements = [
            basix.ufl.element(
                "Lagrange" if part.degree else "DG",
                domain.mesh.cell_type,
                part.degree,
                shape=part.shape[1:] or None,
            )
            for part in self.parts
        ]
        element = basix.ufl.mixed_element(elements) if elements[1:] else elements[0]
        self.dolfinx = fem.functionspace(domain.dolfinx, element)
        self.cell_entries: Array = np.hstack(
            [part.entries(part.cells).reshape(len(part.cells), -1) for part in self.parts]
        )

    def by_name(self, whole: Any) -> dict[str, Any]:
        """A function or test function of this space, split into its parts."""
        pieces = ufl.split(whole) if self.parts[1:] else [whole]
        return {part.name: piece for part, piece in zip(self.parts, pieces, strict=True)}

    @cached_property
    def entry_of_dof(self) -> Array:
        dofmap = self.dolfinx.dofmap
        dofs = dofmap.list[:, :, None] * dofmap.bs + np.arange(dofmap.bs)
        entries = np.empty(dofs.max() + 1, np.int64)
        entries[dofs.reshape(len(dofs), -1)] = self.cell_entries[self.domain.cell_numbers]
        return entries
