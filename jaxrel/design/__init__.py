"""From beta to a decision: derivatives, Sobol' indices, curves, optimisation and calibration."""
