"""Free networks: objectives, optimisers and the PINN."""
