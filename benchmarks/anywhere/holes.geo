// A strip of height 1, with a row of holes along its middle.
SetFactory("OpenCASCADE");
DefineConstant[ length = 4, holes = 3, radius = 0.18 ];
Rectangle(1) = {0, 0, 0, length, 1};
For k In {1:holes}
  Disk(1 + k) = {length * k / (holes + 1), 0.5, 0, radius};
EndFor
BooleanDifference(100) = { Surface{1}; Delete; }{ Surface{2:1 + holes}; Delete; };
Physical Surface("part") = {100};
Mesh.MeshSizeMax = 0.25;
Mesh.MeshSizeFromCurvature = 16;
