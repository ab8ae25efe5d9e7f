// A line from x = 0, in equal cells.
DefineConstant[ length = 1, cells = 100 ];

Point(1) = {0, 0, 0};
Point(2) = {length, 0, 0};
Line(1) = {1, 2};
Transfinite Curve{1} = cells + 1;

Physical Point("left") = {1};
Physical Point("right") = {2};
Physical Curve("bar") = {1};
