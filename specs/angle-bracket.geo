// The part of angle-bracket.yaml, in millimetres. `gmsh angle-bracket.geo -` writes its STEP file.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 70, 30, 40};
Box(2) = {8, -1, -50, 200, 32, 82};
Fillet{2}{Abs(Curve In BoundingBox{7, -2, 31, 9, 32, 33})}{8}
Cylinder(3) = {40, 15, 31, 0, 0, 10, 7};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};
Save "angle-bracket.step";
