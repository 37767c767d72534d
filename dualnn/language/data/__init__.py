"""What is given as numbers or code: tables, measurements, callables and splines."""
