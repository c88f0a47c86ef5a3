"""SORM: a paraboloid at each design point."""
