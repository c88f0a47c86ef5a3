"""First-order analysis of systems."""
