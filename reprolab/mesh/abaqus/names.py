"""The names by which a spec knows a deck's sets."""

from collections.abc import Iterator

from reprolab.base.decks import Card
from reprolab.mesh.abaqus.elements import Element, Label
from reprolab.mesh.abaqus.scope import Scope

type Named[T] = list[tuple[str, list[T]]]


def named_sets(
    scopes: list[Scope], cards: list[Card], elements: dict[Label, Element], dimension: int
) -> tuple[Named[Element], Named[Label]]:
    """The sets of elements, and those of nodes.

    An instance's set is `Instance.Set`. The bare name is the assembly's, or else that of the one
    instance that has it, among regions and among boundaries apart.
    """
    of_sets, of_surfaces = _spellings(cards)
    of_elements: list[tuple[Scope, str, bool, list[Element]]] = []  # with whether it is a region
    of_nodes: list[tuple[Scope, str, bool, list[Label]]] = []
    for scope in scopes:
        for name, labels in _visible(scope.sets["ELSET"]):
            members = [elements[label] for label in labels]
            for wanted in (dimension, dimension - 1):
                if found := [one for one in members if 0 < one.dimension == wanted]:
                    of_elements.append((scope, of_sets[name], wanted == dimension, found))
        for name, sides in scope.surfaces.items():
            of_elements.append((scope, of_surfaces[name], False, sides))
        for name, labels in _visible(scope.sets["NSET"] | scope.sets["NODES"]):
            of_nodes.append((scope, of_sets[name], False, labels))
    owners: dict[tuple[str, bool], set[Scope]] = {}
    for scope, name, is_region, _ in (*of_elements, *of_nodes):
        owners.setdefault((name.upper(), is_region), set()).add(scope)

    def named[T](sets: list[tuple[Scope, str, bool, list[T]]]) -> Named[T]:
        bare = [
            (name, members)
            for scope, name, is_region, members in sets
            if scope is scopes[-1] or len(owners[name.upper(), is_region]) == 1
        ]
        return bare + [(f"{at.name}.{name}", members) for at, name, _, members in sets if at.name]

    return named(of_elements), named(of_nodes)


def _visible(sets: dict[str, list[Label]]) -> Iterator[tuple[str, list[Label]]]:
    """Those that begin with _ are Abaqus's own."""
    return ((name, members) for name, members in sets.items() if name[:1] != "_")


def _spellings(cards: list[Card]) -> tuple[dict[str, str], dict[str, str]]:
    """The first spelling of each set's name, and of each surface's."""
    of_sets, of_surfaces = dict[str, str](), dict[str, str]()
    keys = {"NODE": "NSET", "NSET": "NSET", "ELEMENT": "ELSET", "ELSET": "ELSET", "SURFACE": "NAME"}
    for card in cards:
        if (name := card.options.get(keys.get(card.keyword, "*"))) is not None:
            of_sides = card.keyword == "SURFACE" and card.options.get("TYPE", "").upper() != "NODE"
            (of_surfaces if of_sides else of_sets).setdefault(name.upper(), name)
    return of_sets, of_surfaces
