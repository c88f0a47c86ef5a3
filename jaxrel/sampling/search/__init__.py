"""Finding the failure regions, fitting a Gaussian mixture to them, and auditing it."""
