"""The solved base state with equal dual and base spaces, for large problems and for flow."""
