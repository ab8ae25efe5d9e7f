// The ground under a strip footing: sand over clay, on rock. The surface is at y = 0, and the
// footing's middle at x = 0. Lengths are in metres.
DefineConstant[
  width = 3,      // Of the footing.
  reach = 12,     // Of the ground on each side of its middle.
  sand = 3,       // The sand's depth under the footing's middle.
  dip = 5,        // Of the clay's top, in degrees, down to the right.
  depth = 10,     // To the rock.
  size = 1.4      // Of the cells, away from the footing.
];
fall = reach * Tan(dip * Pi / 180);

Point(1) = {-reach, 0, 0, size};
Point(2) = {-width / 2, 0, 0, size / 5};
Point(3) = {width / 2, 0, 0, size / 5};
Point(4) = {reach, 0, 0, size};
Point(5) = {reach, -sand - fall, 0, size};
Point(6) = {reach, -depth, 0, size};
Point(7) = {-reach, -depth, 0, size};
Point(8) = {-reach, -sand + fall, 0, size};

For k In {1:8}
  Line(k) = {k, 1 + k % 8};
EndFor
Line(9) = {5, 8};
Curve Loop(1) = {1:4, 9, 8};
Plane Surface(1) = {1};
Curve Loop(2) = {5:7, -9};
Plane Surface(2) = {2};

Physical Curve("footing") = {2};
Physical Curve("sides") = {4, 5, 7, 8};
Physical Curve("rock") = {6};
Physical Surface("sand") = {1};
Physical Surface("clay") = {2};
