"""One file for each public rare-event sampler. `runner` gives them what they share."""
