# @package _global_
defaults:
  - override /problem: ivp
  - override /model: bspline
  - override /solver: closed_form

model: {n: 8, p: 5, q: 6}
solver: {weights: identity}
