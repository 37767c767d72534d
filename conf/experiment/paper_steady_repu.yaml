# @package _global_
defaults:
  - override /problem: steady_convection
  - override /model: repu
  - override /solver: closed_form

model: {n: 10, p: 2, q: 3}
solver: {weights: identity}
problem: {parameters: {alpha: 1}}
