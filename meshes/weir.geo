// The soil under a weir with a cut-off wall at its downstream end. The ground is at y = 0, and the
// weir's base reaches from x = 0. Lengths are in metres.
DefineConstant[
  base = 12,
  depth = 10,     // Of the pervious layer.
  margin = 20,    // Of soil on each side.
  wall = 4,       // The cut-off's depth.
  gap = 0.5,      // Its thickness.
  size = 2.5      // Of the cells, away from the wall.
];

Point(1) = {-margin, 0, 0, size};
Point(2) = {0, 0, 0, size / 8};
Point(3) = {base - gap, 0, 0, size / 3};
Point(4) = {base - gap, -wall, 0, size / 16};
Point(5) = {base, -wall, 0, size / 16};
Point(6) = {base, 0, 0, size / 4};
Point(7) = {base + margin, 0, 0, size};
Point(8) = {base + margin, -depth, 0, size};
Point(9) = {-margin, -depth, 0, size};

For k In {1:9}
  Line(k) = {k, 1 + k % 9};
EndFor
Curve Loop(1) = {1:9};
Plane Surface(1) = {1};

Physical Curve("upstream") = {1};
Physical Curve("base") = {2};
Physical Curve("downstream") = {6};
Physical Surface("soil") = {1};
