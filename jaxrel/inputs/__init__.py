"""Distributions, their dependence, and the joint distribution. It knows no limit state."""
