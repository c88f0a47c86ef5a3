"""Least cost at target betas.

`method` drives `solver`, on the constraints of `modes`; then `refinement`, on those of `sampled`.
"""
