# @package _global_
defaults:
  - override /problem: transient_convection
  - override /model: bspline
  - override /solver: closed_form

model: {n: 1, p: 9, q: 10}
solver: {weights: identity}
