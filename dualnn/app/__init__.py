"""The command line: Hydra, run folders, TensorBoard, comparisons and studies."""
