"""The `geometry` section of a spec (a study's YAML file): the domain and its mesh.

Its `kind` selects a grid, a plate with holes, a mesh file or a CAD file. A *boundary* is a named
set of facets (the sides of cells), and a *region* is a named set of cells. The docstrings of the
classes and fields become the reference page.

The *state* is the PDE's solution, and its *variation* is its norm after its mean is subtracted. A
quantity's *offset* is its value for a uniform state at the reference level, such as 300 K.
"""

import math
import re
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from reprolab.spec.expressions.parser import variables
from reprolab.spec.resources import limits
from reprolab.spec.sections.base import (
    Condition,
    Count,
    Index,
    InputExpression,
    Name,
    Number,
    Positive,
    Section,
    SectionWithFile,
    Tolerance,
    Vector,
    by_kind,
)

# The name of the whole boundary.
EVERYWHERE = "everywhere"
# The key of `morph` under which a formula moves every point of the body.
DOMAIN = "domain"
# The names of a box's sides at the low and the high end of x, y and z.
SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def _check_node_limit(nodes: float) -> None:
    if nodes > limits.MESH_NODES:
        raise ValueError(f"gives about {nodes:.3g} nodes; the limit is {limits.MESH_NODES:,}")


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


class Adaptive(Section):
    """Adaptive refinement, which continues until the discretization error is small enough."""

    error: Tolerance
    """The target mean error, relative to the state's L2 variation or a quantity less its offset."""
    quantity: str | None = None
    """The name of one of `evaluation.quantities` to refine for. The default is the state."""
    max_unknowns: Count = 100_000
    """The number of unknowns at which refinement stops."""
    samples: Annotated[Count, Field(le=64)] = 4
    """The number of samples on which the error of each mesh is estimated."""


# A number of uniform refinements, or adaptive refinement. Pydantic needs a tag for each form. The
# names "<values>" and "<list>" are chosen only because our error messages leave them out.
Refine = Annotated[
    Annotated[Index, Field(le=20), Tag("<values>")] | Annotated[Adaptive, Tag("<list>")],
    Discriminator(lambda value: "<list>" if isinstance(value, dict | Adaptive) else "<values>"),
]


class AlongNormal(Section):
    """A motion of a boundary along its normal."""

    normal: InputExpression
    """The distance, outward from the body. It may use inputs and the unmoved position."""


# A displacement vector, which in 1D needs no list, or a motion along the normal.
Motion = Annotated[
    Annotated[
        Vector,
        BeforeValidator(_as_list),
        Tag("<values>"),
    ]
    | Annotated[AlongNormal, Tag("<list>")],
    Discriminator(lambda value: "<list>" if isinstance(value, dict | AlongNormal) else "<values>"),
    WithJsonSchema({"type": ["number", "string", "array", "object"]}),
]


class AnyGeometry(Section):
    """The fields that every kind of geometry has."""

    periodic: tuple[Literal["x", "y", "z"], ...] = ()
    """The axes along which the domain is periodic. Opposite sides must have matching meshes."""
    boundaries: dict[Name, Condition] = {}
    """New boundaries by name. Each has the facets whose vertices all meet its condition."""
    regions: dict[Name, Condition] = {}
    """New regions by name. Each has the cells whose centres meet a condition in x, y, z."""
    refine: Refine = 0
    """How many times every cell's edges are halved, or the settings of adaptive refinement."""
    morph: dict[Name, Motion] = {}
    """The displacement of each boundary that moves, or else that of the whole `domain`."""

    def morph_formulas(self) -> Iterator[tuple[tuple[str | int, ...], str]]:
        """Yield the formulas of `morph`, with their key paths in the spec."""
        for name, motion in self.morph.items():
            if isinstance(motion, AlongNormal):
                yield ("geometry", "morph", name, "normal"), motion.normal
            else:
                yield from ((("geometry", "morph", name, i), text) for i, text in enumerate(motion))

    @property
    def morph_variables(self) -> set[str]:
        """The names in the formulas of `morph`, apart from the coordinates."""
        return {name for _, text in self.morph_formulas() for name in variables(text)} - {*"xyz"}

    @property
    def adaptive(self) -> Adaptive | None:
        return self.refine if isinstance(self.refine, Adaptive) else None

    @property
    def uniform_refinements(self) -> int:
        """The number of uniform refinements to apply after the mesh is built."""
        return self.refine if isinstance(self.refine, int) else 0

    @field_validator("boundaries", "regions")
    @classmethod
    def _refuse_reserved_names(cls, sets: dict[str, str]) -> dict[str, str]:
        # A key that begins with a bracket is read as a point, such as "[0, 0.5]".
        for name in sets:
            if name in (EVERYWHERE, "") or name.startswith(("[", "(")):
                raise ValueError(f"'{name}' already has a meaning; choose another name")
        return sets

    @field_validator("periodic", mode="before")
    @classmethod
    def _sort_axes(cls, axes: object) -> object:
        if isinstance(axes, list | tuple) and all(isinstance(axis, str) for axis in axes):
            return sorted(set(axes))
        return [axes] if isinstance(axes, str) else axes


class Grid(AnyGeometry):
    """A box with a corner at the origin. Its sides are left/right, bottom/top and front/back."""

    kind: Literal["grid"] = "grid"
    cells: Annotated[tuple[Count, ...], Field(min_length=1, max_length=3)]
    """The numbers of cells along x, y and z. One to three entries set the dimension."""
    size: tuple[Positive, ...] | None = None
    """The lengths along x, y and z. The default is 1 for each."""
    cell_type: (
        Literal["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None
    ) = None
    """The shape of the cells. The default is intervals, quadrilaterals or hexahedra."""

    @field_validator("cells")
    @classmethod
    def _check_size(cls, cells: tuple[int, ...]) -> tuple[int, ...]:
        _check_node_limit(math.prod(count + 1 for count in cells))
        return cells

    @model_validator(mode="after")
    def _check_dimensions(self) -> Self:
        if self.size is not None and len(self.size) != self.dimension:
            raise ValueError(f"size has {len(self.size)} entries and cells has {self.dimension}")
        cell_types_by_dimension = (
            ("interval",),
            ("triangle", "quadrilateral"),
            ("tetrahedron", "hexahedron"),
        )
        if self.cell_type not in (None, *cell_types_by_dimension[self.dimension - 1]):
            raise ValueError(f"cell_type {self.cell_type} does not fit {self.dimension} dimensions")
        _check_node_limit(self.nodes)
        return self

    @property
    def dimension(self) -> int:
        return len(self.cells)

    @property
    def refined_cells(self) -> tuple[int, ...]:
        """The numbers of cells along each axis, after uniform refinement."""
        refinements = super().uniform_refinements
        return tuple(count * 2**refinements for count in self.cells)

    @property
    def uniform_refinements(self) -> int:
        """A grid needs none, since it is built with the refined counts and so stays a grid."""
        return 0

    @property
    def nodes(self) -> int:
        """The number of vertices."""
        return math.prod(count + 1 for count in self.refined_cells)

    @property
    def boundary_names(self) -> list[str]:
        return [*(side for pair in SIDES[: self.dimension] for side in pair), EVERYWHERE]


class Hole(Section):
    """A circular hole."""

    center: tuple[Number, Number]
    """The x and y coordinates of the centre."""
    radius: Positive
    """The radius, in the same unit as the plate's size."""
    mesh_size: Positive | None = None
    """The edge length of the triangles on the rim. The default is the plate's `mesh_size`."""


class Plate(AnyGeometry):
    """A rectangle with holes, in triangles. Its boundaries: four sides, outer, holes, hole1..."""

    kind: Literal["plate"] = "plate"
    size: tuple[Positive, Positive] = (1.0, 1.0)
    """The width and the height."""
    holes: Annotated[tuple[Hole, ...], Field(max_length=500)] = ()
    """The holes, which must not touch the plate's edge or each other."""
    mesh_size: Positive
    """The edge length of the triangles."""
    curved: bool = False
    """Whether cells are curved to fit the holes. Higher degrees need this for their full order."""

    @field_validator("holes")
    @classmethod
    def _check_holes(cls, holes: tuple[Hole, ...], info: ValidationInfo) -> tuple[Hole, ...]:
        size = info.data.get("size", ())  # It is missing if it was invalid.
        faults = []
        for number, hole in enumerate(holes, 1):
            axes = zip(hole.center, size, strict=False)
            if not all(hole.radius < center < length - hole.radius for center, length in axes):
                faults.append(
                    f"hole {number} crosses or touches the edge, or lies outside the plate"
                )
        for (i, first), (j, second) in combinations(enumerate(holes, 1), 2):
            if math.dist(first.center, second.center) <= first.radius + second.radius:
                faults.append(f"holes {i} and {j} overlap or touch")
        if faults:
            raise ValueError("; ".join(faults[:10]))
        return holes

    @field_validator("mesh_size")
    @classmethod
    def _check_size(cls, mesh_size: float, info: ValidationInfo) -> float:
        width, height = info.data.get("size", (0, 0))
        # Equilateral triangles have 2 / sqrt(3) times as many vertices as squares of the same edge.
        _check_node_limit((width / mesh_size + 1) * (height / mesh_size + 1) * 2 / math.sqrt(3))
        return mesh_size

    @property
    def dimension(self) -> int:
        return 2

    @model_validator(mode="after")
    def _check_size_with_holes(self) -> Self:
        _check_node_limit(self.nodes)
        return self

    @property
    def hole_sizes(self) -> list[float]:
        """The mesh size on the rim of each hole."""
        return [hole.mesh_size or self.mesh_size for hole in self.holes]

    @property
    def meshing_unit(self) -> float:
        """The length that Gmsh sees as 1. Its absolute tolerances do not suit extreme sizes."""
        longest = max(self.size)
        return 1.0 if 1e-6 <= longest <= 1e9 else 2.0 ** round(math.log2(longest))

    @property
    def nodes(self) -> int:
        """An estimate of the number of vertices, which assumes equilateral triangles."""
        area = math.prod(self.size) - sum(math.pi * hole.radius**2 for hole in self.holes)
        perimeter = 2 * sum(self.size) + sum(2 * math.pi * hole.radius for hole in self.holes)
        # The extra vertices around finer holes, whose cells grow over about a third of the plate.
        near_holes = 0.0
        for hole, size in zip(self.holes, self.hole_sizes, strict=True):
            extra_per_length = max(0, 1 / size - 1 / self.mesh_size)
            near_holes += 2 * hole.radius * min(self.size) * extra_per_length / self.mesh_size
        uniform = area / self.mesh_size**2 * 2 / math.sqrt(3) + perimeter / self.mesh_size / 2
        return round(uniform + near_holes) + 4

    @property
    def boundary_names(self) -> list[str]:
        # "outer" is the union of the four sides, and "holes" that of all the holes' rims.
        holes = [f"hole{number}" for number in range(1, len(self.holes) + 1)]
        return [*SIDES[0], *SIDES[1], "outer", *(["holes"] if holes else []), *holes, EVERYWHERE]


class MeshFile(AnyGeometry, SectionWithFile):
    """A Gmsh, XDMF, VTU, Abaqus or MED file. Its sets' names or numbers name the boundaries."""

    kind: Literal["file"] = "file"
    facets: Path | None = None
    """An XDMF or VTU file with the boundary tags, if they are not in the mesh file."""


# The length of each unit in millimetres.
MILLIMETRES_PER_UNIT = {
    "um": 1e-3,
    "mm": 1.0,
    "cm": 10.0,
    "m": 1e3,
    "km": 1e6,
    "in": 25.4,
    "ft": 304.8,
}


# The numbers of some of a CAD part's faces. A single one needs no list.
FaceNumbers = Annotated[
    tuple[Count, ...],
    Field(min_length=1),
    BeforeValidator(_as_list),
    WithJsonSchema({"type": ["integer", "array"]}),
]


def face_number(name: object) -> int | None:
    """Return 7 for the key "face7" or 7 in `morph`, and None for a key of any other form."""
    match = re.fullmatch("(?:face)?([1-9][0-9]{0,8})", str(name))
    return int(match[1]) if match else None


class Cad(AnyGeometry, SectionWithFile):
    """A STEP, IGES or BREP file, meshed in tetrahedra or triangles. Regions: body1, body2..."""

    kind: Literal["cad"] = "cad"
    unit: Literal["um", "mm", "cm", "m", "km", "in", "ft"] = "mm"
    """The unit of the spec's lengths. A STEP or IGES file is converted to it; BREP has no unit."""
    mesh_size: Positive
    """The edge length of the cells, in `unit`. Cells are smaller on tight curves."""
    curved: bool | None = None
    """Whether cells follow curved faces. By default they do for elements of degree 2 or more."""
    faces: dict[Name, FaceNumbers] = {}
    """New boundaries by name. Each has the faces with these numbers, as `check` draws them."""

    @model_validator(mode="before")
    @classmethod
    def _name_moving_faces(cls, given: object) -> object:
        """Define a boundary for each key of `morph` that gives a face by its number."""
        if not isinstance(given, dict):
            return given
        morph, faces, boundaries = (given.get(key, {}) for key in ("morph", "faces", "boundaries"))
        if not all(isinstance(each, dict) for each in (morph, faces, boundaries)):
            return given  # The fields report that.
        undefined = set(map(str, morph)) - set(map(str, [*faces, *boundaries]))
        implied = {name: number for name in sorted(undefined) if (number := face_number(name))}
        return given | {"faces": faces | implied}

    @field_validator("faces")
    @classmethod
    def _check_face_names(cls, faces: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if repeated := faces.keys() & info.data.get("boundaries", {}).keys():
            raise ValueError(f"'{min(repeated)}' is in boundaries too; choose another name")
        return cls._refuse_reserved_names(faces)


Geometry = Annotated[
    Annotated[Grid, Tag("grid")]
    | Annotated[Plate, Tag("plate")]
    | Annotated[MeshFile, Tag("file")]
    | Annotated[Cad, Tag("cad")],
    by_kind(),
]
