// A square plate with a central hole, as four structured blocks split along the diagonals.
// Lengths are in metres. A problem file sets any of these numbers under [mesh.parameters].
DefineConstant[
  side = 0.32,
  radius = 0.02,
  around = 8,      // Cells of each block along the hole and along the outer edge.
  outward = 9,     // Cells from the hole to the outer edge.
  growth = 1.115   // The length of each of those, over the one before it.
];

centre = side / 2;
Point(9) = {centre, centre, 0};

// Corners anticlockwise from the origin: 1 to 4 on the outline, 5 to 8 on the hole.
signX[] = {-1, 1, 1, -1};
signY[] = {-1, -1, 1, 1};
For k In {0:3}
  Point(1 + k) = {centre + signX[k] * centre, centre + signY[k] * centre, 0};
  Point(5 + k) = {centre + signX[k] * radius / Sqrt(2), centre + signY[k] * radius / Sqrt(2), 0};
EndFor

For k In {0:3}
  Line(1 + k) = {1 + k, 1 + (k + 1) % 4};
  Circle(5 + k) = {5 + k, 9, 5 + (k + 1) % 4};
  Line(9 + k) = {5 + k, 1 + k};
EndFor

For k In {0:3}
  Curve Loop(1 + k) = {9 + k, 1 + k, -(9 + (k + 1) % 4), -(5 + k)};
  Plane Surface(1 + k) = {1 + k};
EndFor

Transfinite Curve{1:8} = around + 1;
Transfinite Curve{9:12} = outward + 1 Using Progression growth;
Transfinite Surface{1:4};
Recombine Surface{1:4};

Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
Physical Curve("hole") = {5:8};
Physical Surface("plate") = {1:4};
