name: adam_lbfgs
