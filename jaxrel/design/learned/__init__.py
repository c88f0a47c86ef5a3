"""Design functions on the surrogate of a costly solver, which is refined only where the answer needs it."""
