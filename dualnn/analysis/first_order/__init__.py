"""From local equations and conditions to fluxes and sources."""
