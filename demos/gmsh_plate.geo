// A board of 120 × 80 mm with four screw holes, a slot and three components.
// Mesh it with: gmsh -2 gmsh_plate.geo -o gmsh_plate.msh
SetFactory("OpenCASCADE");

Rectangle(1) = {0, 0, 0, 120, 80};
Disk(2) = {9, 9, 0, 3.5};
Disk(3) = {111, 9, 0, 3.5};
Disk(4) = {111, 71, 0, 3.5};
Disk(5) = {9, 71, 0, 3.5};
Rectangle(6) = {68, 30, 0, 6, 36};
BooleanDifference(7) = { Surface{1}; Delete; }{ Surface{2:6}; Delete; };

Rectangle(11) = {28, 28, 0, 22, 22};
Rectangle(12) = {86, 44, 0, 12, 12};
Rectangle(13) = {72, 8, 0, 24, 10};
BooleanFragments{ Surface{7, 11:13}; Delete; }{}

Physical Surface("processor") = {11};
Physical Surface("regulator") = {12};
Physical Surface("memory") = {13};
bare() = Surface{:};
bare() -= {11:13};
Physical Surface("bare") = bare();

screws() = {};
For i In {0:1}
  For j In {0:1}
    screws() += Curve In BoundingBox{4 + 102*i, 4 + 62*j, -1, 14 + 102*i, 14 + 62*j, 1};
  EndFor
EndFor
Physical Curve("screws") = screws();

Mesh.MeshSizeMax = 9;
Mesh.MeshSizeFromCurvature = 12;
Mesh.MeshSizeExtendFromBoundary = 0;
