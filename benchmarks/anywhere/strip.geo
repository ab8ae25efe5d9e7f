// A strip of height 1, in square cells; a bar of bricks if it has a depth.
DefineConstant[ length = 10, across = 6, depth = 0 ];
Point(1) = {0, 0, 0}; Point(2) = {length, 0, 0}; Point(3) = {length, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1, 3} = Round(length * across) + 1; Transfinite Curve{2, 4} = across + 1;
Transfinite Surface{1}; Recombine Surface{1};
If (depth > 0)
  Extrude {0, 0, depth} { Surface{1}; Layers{Ceil(depth * across)}; Recombine; }
  Physical Volume("part") = {1};
Else
  Physical Surface("part") = {1};
EndIf
