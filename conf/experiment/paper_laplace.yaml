# @package _global_
defaults:
  - override /problem: laplace
  - override /model: polynomial
  - override /solver: closed_form

model: {n: 1, p: 2, q: 3}
solver: {weights: identity}
