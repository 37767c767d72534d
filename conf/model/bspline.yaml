name: bspline
n: null # cells per axis
p: null # degree of mu
q: null # degree of lambda
