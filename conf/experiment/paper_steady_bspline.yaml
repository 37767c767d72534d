# @package _global_
defaults:
  - override /problem: steady_convection
  - override /model: bspline
  - override /solver: closed_form

model: {n: 20, p: 5, q: 6}
solver: {weights: identity}
