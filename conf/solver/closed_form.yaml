name: closed_form
weights: auto # or identity, or one number per primal field
