// A flat link with a row of lightening holes, in mm.
SetFactory("OpenCASCADE");
DefineConstant[ length = 240, width = 60, holes = 3, radius = 11, cells_around = 80 ];

Rectangle(1) = {0, 0, 0, length, width};
For k In {1:holes}
  Disk(1 + k) = {length * k / (holes + 1), width / 2, 0, radius};
EndFor
BooleanDifference(100) = { Surface{1}; Delete; }{ Surface{2:1 + holes}; Delete; };

Physical Surface("link") = {100};
Physical Curve("left") = Curve In BoundingBox{-1, -1, -1, 1, width + 1, 1};
Physical Curve("right") = Curve In BoundingBox{length - 1, -1, -1, length + 1, width + 1, 1};

Mesh.MeshSizeMax = width / 5;
Mesh.MeshSizeFromCurvature = cells_around;
