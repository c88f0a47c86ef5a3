"""Active learning: pf from few calls, through a Gaussian process."""
