"""CAD files, made with Gmsh's OpenCASCADE kernel. It writes them in millimetres."""

import json
import math

import gmsh
from helpers import write_spec

import reprolab

ALONE = {"inputs": {"p": {"kind": "uniform", "low": 0.5, "high": 1.5}}, "network": {"kind": "none"}}
ONE = {"p": 1.0}


def write_part(path, build):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def pose(folder, geometry, problem, quantities=None, **more):
    """With one input, p, and no network."""
    spec = ALONE | {"geometry": geometry, "problem": problem}
    spec |= {"evaluation": {"quantities": quantities or {}}} | more
    return reprolab.load_problem(write_spec(folder / "problem.yaml", json.dumps(spec)))


def values(problem, m=ONE):
    return problem.quantities(m, problem.solve(m))


def elliptic_membrane(occ):
    """NAFEMS LE1's quarter."""
    outer, inner = occ.addDisk(0, 0, 0, 3250, 2750), occ.addDisk(0, 0, 0, 2000, 1000)
    ring = occ.cut([(2, outer)], [(2, inner)])[0]
    return occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 4000, 4000))])[0]


def thick_plate(occ):
    """LE10's, in two layers, so that its middle line is an edge."""
    top = occ.extrude(elliptic_membrane(occ), 0, 0, 300)[0]
    occ.extrude([top], 0, 0, 300)


def quarter_pipe(occ):
    outer = occ.addCylinder(0, 0, 0, 0, 0, 10, 20, angle=math.pi / 2)
    occ.cut([(3, outer)], [(3, occ.addCylinder(0, 0, -1, 0, 0, 12, 10))])


def block(occ):
    occ.addBox(0, 0, 0, 40, 20, 10)


def l_shape(occ, fillet=0):
    """The square from -1 to 1, less its lower right quarter."""
    notch = occ.addRectangle(0, -2, 0, 2, 2, roundedRadius=fillet)
    occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, notch)])
