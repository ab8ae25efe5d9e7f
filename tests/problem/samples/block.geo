DefineConstant[ width = 1 ];
Point(1) = {0, 0, 0, 0.5}; Point(2) = {width, 0, 0, 0.5};
Point(3) = {width, 1, 0, 0.5}; Point(4) = {0, 1, 0, 0.5};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Curve("left", 10) = {4}; Physical Curve("côté", 20) = {2};
Physical Surface("block", 30) = {1};
