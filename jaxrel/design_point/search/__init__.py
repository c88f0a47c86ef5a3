"""The design point by a population method."""
