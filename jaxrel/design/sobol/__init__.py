"""Sobol' indices: how the variance of g, or of failure, is shared among the inputs."""
