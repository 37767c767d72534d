# @package _global_
defaults:
  - override /problem: heat
  - override /model: bspline
  - override /solver: closed_form

model: {n: 1, p: 5, q: 6}
solver: {weights: identity}
