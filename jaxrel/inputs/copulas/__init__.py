"""Dependence other than Gaussian. `copula.py` holds what users write, and the other files the families' maps."""
