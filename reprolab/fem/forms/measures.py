"""UFL measures that go by a mesh's own tags, over groups of cells or sides that may overlap."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from reprolab.base.arrays import Array

type Tags = str | int | tuple[str | int, ...]


class Groups(list[tuple[int, Array]]):
    """Subdomain data as DOLFINx lists it. A group's number is internal, and is no tag."""

    def __init__(self, for_dolfinx: Callable[[Array], Array]) -> None:
        self._for_dolfinx = for_dolfinx
        self.members: list[Array] = []  # by our numbers

    def number_of(self, members: Array) -> int:
        for number, known in enumerate(self.members):
            if np.array_equal(known, members):
                return number
        self.append((len(self), self._for_dolfinx(members).astype(np.int32)))
        self.members.append(members)
        return len(self) - 1

    def ufl_id(self) -> int:
        """UFL tells subdomain data apart by this method."""
        return id(self)


class TaggedMeasure(ufl.Measure):  # type: ignore[misc]
    """`measure(1)` is `select(1)`. UFL's own would take the 1 for the number of a group."""

    def __init__(self, plain: Any, tags: Tags, select: Callable[[Tags], Any]) -> None:
        where = plain.integral_type(), plain.ufl_domain(), plain.subdomain_id()
        super().__init__(*where, plain.metadata(), plain.subdomain_data())
        self._tags, self._select = tags, select

    def reconstruct(self, subdomain_id: Tags | None = None, **changes: Any) -> Any:
        """Every call of a measure ends here."""
        tags = self._tags if subdomain_id is None else subdomain_id
        data = changes.get("subdomain_data")
        if data is not None and data is not self.subdomain_data():  # the user's own tags
            return super().reconstruct(subdomain_id=tags, **changes)
        plain = super().reconstruct(subdomain_id=self._select(tags).subdomain_id(), **changes)
        return TaggedMeasure(plain, tags, self._select)
