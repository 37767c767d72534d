"""What all solvers share: the job, its budget and monitor, and the loop over time slices."""
