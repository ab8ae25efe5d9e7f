// An angle bracket with a fillet: one leg lies against a wall at x = 0, the other is a shelf whose
// top is at y = 0. Lengths are in millimetres.
DefineConstant[
  reach = 80,
  height = 50,
  width = 30,
  thickness = 10,
  fillet = 12,
  size = 12,        // Of the cells, away from the fillet.
  filletSize = 5
];

Point(1) = {0, 0, 0, size};
Point(2) = {reach, 0, 0, size};
Point(3) = {reach, -thickness, 0, size};
Point(4) = {thickness + fillet, -thickness, 0, filletSize};
Point(5) = {thickness + fillet, -thickness - fillet, 0};
Point(6) = {thickness, -thickness - fillet, 0, size};
Point(7) = {thickness, -height, 0, size};
Point(8) = {0, -height, 0, size};

Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Circle(4) = {4, 5, 6};
Line(5) = {6, 7};
Line(6) = {7, 8};
Line(7) = {8, 1};
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};

// The far face, the volume, and then one face for each curve in turn.
solid[] = Extrude {0, 0, width} { Surface{1}; };

Physical Surface("shelf") = {solid[2]};
Physical Surface("tip") = {solid[3]};
Physical Surface("fillet") = {solid[5]};
Physical Surface("wall") = {solid[8]};
Physical Volume("bracket") = {solid[1]};
