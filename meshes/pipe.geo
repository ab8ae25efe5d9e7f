// A length of a pipe's wall, to be turned about the y axis. Lengths are in millimetres.
DefineConstant[
  bore = 100,       // The inner radius.
  wall = 25,
  length = 400,
  across = 3,       // Cells through the wall.
  along = 16
];

Point(1) = {bore, 0, 0};
Point(2) = {bore + wall, 0, 0};
Point(3) = {bore + wall, length, 0};
Point(4) = {bore, length, 0};

Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Transfinite Curve{1, 3} = across + 1;
Transfinite Curve{2, 4} = along + 1;
Transfinite Surface{1};
Recombine Surface{1};

Physical Curve("ends") = {1, 3};
Physical Curve("outside") = {2};
Physical Curve("inside") = {4};
Physical Surface("wall") = {1};
