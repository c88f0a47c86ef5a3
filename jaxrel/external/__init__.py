"""Calling models that JAX cannot trace: Python functions and other programs."""
