"""Abaqus input files: nodes, elements, sets and surfaces.

meshio's reader knows few of the elements and no surfaces, and without a word it drops nodes or
fills a set from the wrong block where a keyword repeats.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from reprolab.base.text import read_text
from reprolab.errors import InputError
from reprolab.mesh.listing import Block, Listing, dimension_of

# The families of elements by dimension, each with the number of nodes as its group.
_FAMILIES = {
    3: r"[A-Z]*C3D(\d+)",
    2: r"(?:CP[ES]G?|[A-Z]*C2D|[MR]3D|SFM3D|D?S|STRI)(\d)",
    1: r"(?:T[23]D|R2D|DC1D)(\d)",
}
_CELLS = {
    3: {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20"},
    2: {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"},
    1: {2: "line", 3: "line3"},
}
_BEAMS = {"B21": 2, "B31": 2, "B23": 2, "B33": 2, "B22": 3, "B32": 3}
# A side's own cell, and the corners of S1, S2 and so on.
_FACES = {
    "triangle": ("line", "01 12 20"),
    "quad": ("line", "01 12 23 30"),
    "tetra": ("triangle", "012 031 132 230"),
    "hexahedron": ("quad", "0123 4765 0451 1562 2673 3740"),
}
_REFUSED = {
    "INCLUDE": "paste the included file in its place",
    **dict.fromkeys(
        ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"),
        "export the mesh with every node and element listed",
    ),
}


def read(path: Path) -> Listing:
    deck = _Deck()
    for line, keyword, options, rows in _keywords(read_text(path, fallback="latin-1")):
        try:
            deck.take(keyword, options, rows)
        except InputError as error:
            raise InputError(f"line {line}: *{keyword}: {error}") from None
        except (ValueError, IndexError, KeyError) as error:
            cause = f"unknown or missing {error}" if isinstance(error, KeyError) else error
            raise InputError(f"line {line}: *{keyword} cannot be read: {cause}") from None
    return deck.listing()


def _keywords(text: str) -> Iterator[tuple[int, str, dict[str, str], list[list[str]]]]:
    groups: list[tuple[int, str, list[list[str]]]] = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("**"):
            continue
        if line.startswith("*"):
            groups.append((number, line[1:], []))
        elif groups and groups[-1][1].endswith(",") and not groups[-1][2] and "=" in line:
            groups[-1] = groups[-1][0], groups[-1][1] + line, []
        elif groups:
            groups[-1][2].append([word.strip(' \t"') for word in line.rstrip(", ").split(",")])
    for number, heading, rows in groups:
        keyword, *words = (word.strip() for word in heading.split(","))
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
        yield number, keyword.upper(), options, rows


class _Deck:
    def __init__(self) -> None:
        self._nodes: dict[int, list[float]] = {}
        self._elements: dict[int, tuple[str, list[int]]] = {}
        self._sets: dict[str, dict[str, list[int]]] = {"NSET": {}, "ELSET": {}}
        self._surfaces: dict[str, list[tuple[str, list[int]]]] = {}
        self._spellings: dict[str, str] = {}  # names do not heed case
        self._instances = 0

    def take(self, keyword: str, options: dict[str, str], rows: list[list[str]]) -> None:
        if keyword in _REFUSED or "INPUT" in options:
            raise InputError(f"is not supported; {_REFUSED.get(keyword, _REFUSED['INCLUDE'])}")
        match keyword:
            case "INSTANCE":
                self._instances += 1
                if self._instances > 1 or any(float(word or 0) for row in rows for word in row):
                    raise InputError(
                        "several or moved instances are not supported. In Abaqus, choose 'Do not "
                        "use parts and assemblies in input files'"
                    )
            case "NODE":
                if options.get("SYSTEM", "R").upper() != "R":
                    raise InputError("only Cartesian coordinates are supported")
                found = [
                    (int(row[0]), [*map(_number, row[1:4]), 0.0, 0.0, 0.0][:3]) for row in rows
                ]
                self._add(self._nodes, found, "NSET", options)
            case "ELEMENT":
                name, count = _cell(options["TYPE"].upper())
                table = np.array([word for row in rows for word in row], int).reshape(-1, count + 1)
                order = [0, 2, 1] if name == "line3" else slice(None)
                cells = [(int(row[0]), (name, row[1:][order].tolist())) for row in table]
                self._add(self._elements, cells, "ELSET", options)
            case "NSET" | "ELSET":
                self._set(keyword, options[keyword]).extend(self._members(keyword, options, rows))
            case "SURFACE" if options.get("TYPE", "").upper() == "NODE":
                members = self._members("NSET", {}, [row[:1] for row in rows])
                self._set("NSET", options["NAME"]).extend(members)
            case "SURFACE" if options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
                if all(row[1:] and re.fullmatch(r"[SE]\d", row[1].upper()) for row in rows):
                    self._surfaces[options["NAME"]] = [
                        side for row in rows for side in self._sides(*row[:2])
                    ]

    def listing(self) -> Listing:
        index = {number: row for row, number in enumerate(sorted(self._nodes))}

        def blocks(cells: list[tuple[str, list[int]]]) -> list[Block]:
            grouped: dict[str, list[list[int]]] = {}
            for name, nodes in cells:
                grouped.setdefault(name, []).append([index[node] for node in nodes])
            return [(name, np.array(rows)) for name, rows in grouped.items()]

        numbers = sorted(self._elements, key=lambda number: (self._elements[number][0], number))
        try:
            cell_sets = {
                name: blocks([self._elements[number] for number in members])
                for name, members in self._visible("ELSET")
            }
            for name, sides in self._surfaces.items():
                cell_sets.setdefault(name, []).extend(blocks(sides))
            return Listing(
                np.reshape([self._nodes[number] for number in index], (-1, 3)),
                blocks([self._elements[number] for number in numbers]),
                cell_sets,
                {
                    name: np.array([index[node] for node in members], int)
                    for name, members in self._visible("NSET")
                },
                np.array(numbers),
            )
        except KeyError as number:
            raise InputError(f"uses the node or element {number}, which it does not list") from None

    def _add[T](
        self, known: dict[int, T], found: list[tuple[int, T]], kind: str, options: dict[str, str]
    ) -> None:
        for number, value in found:
            if known.setdefault(number, value) is not value:
                raise InputError(f"repeats the number {number}. Export a single part")
        if kind in options:
            self._set(kind, options[kind]).extend(number for number, _ in found)

    def _set(self, kind: str, name: str) -> list[int]:
        self._spellings.setdefault(name.upper(), name)
        return self._sets[kind].setdefault(name.upper(), [])

    def _visible(self, kind: str) -> Iterator[tuple[str, list[int]]]:
        """Those that begin with _ are Abaqus's own."""
        sets = self._sets[kind].items()
        return ((self._spellings[name], members) for name, members in sets if name[:1] != "_")

    def _members(self, kind: str, options: dict[str, str], rows: list[list[str]]) -> list[int]:
        if kind == "NSET" and "ELSET" in options:
            elements = self._sets["ELSET"][options["ELSET"].upper()]
            return [node for number in elements for node in self._elements[number][1]]
        known = self._nodes if kind == "NSET" else self._elements
        if "GENERATE" in options:
            spans = [range(int(row[0]), int(row[1]) + 1, int([*row, "1"][2])) for row in rows]
            return [number for number in known if any(number in span for span in spans)]
        members: list[int] = []
        for word in (word.upper() for row in rows for word in row if word):
            plain = word if word in self._sets[kind] else word.rpartition(".")[2]  # of an instance
            members += [int(plain)] if plain.isdecimal() else self._sets[kind][plain]
        return members

    def _sides(self, elements: str, face: str) -> Iterator[tuple[str, list[int]]]:
        for number in self._members("ELSET", {}, [[elements]]):
            name, nodes = self._elements[number]
            if dimension_of(name) > 1:
                side, faces = _FACES[name.rstrip("0123456789")]
                yield side, [nodes[int(corner)] for corner in faces.split()[int(face[1]) - 1]]


def _cell(element: str) -> tuple[str, int]:
    if count := _BEAMS.get(element[:3]):
        return _CELLS[1][count], count
    for dimension, family in _FAMILIES.items():
        if (found := re.match(family, element)) and int(found[1]) in _CELLS[dimension]:
            return _CELLS[dimension][int(found[1])], int(found[1])
    raise InputError(
        f"the element {element} is not supported: DOLFINx needs plane or solid triangles, "
        "quadrilaterals, tetrahedra or hexahedra"
    )


def _number(word: str) -> float:
    return float(word.upper().replace("D", "E") or 0)
