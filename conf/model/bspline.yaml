name: bspline
