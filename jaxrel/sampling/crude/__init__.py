"""Crude Monte Carlo, with screening and checkpoints."""
