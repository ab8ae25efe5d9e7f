// A post that stands on the plane z = 0. Lengths are in millimetres.
DefineConstant[
  width = 120,
  depth = 124,
  height = 3000,
  across = 1,       // Cells along each side of the section.
  along = 20
];

Point(1) = {0, 0, 0};
edge[] = Extrude {width, 0, 0} { Point{1}; Layers{across}; };
foot[] = Extrude {0, depth, 0} { Curve{edge[1]}; Layers{across}; Recombine; };
post[] = Extrude {0, 0, height} { Surface{foot[1]}; Layers{along}; Recombine; };

Physical Surface("foot") = {foot[1]};
Physical Surface("head") = {post[0]};
Physical Volume("post") = {post[1]};
