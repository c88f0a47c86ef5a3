"""Design points: the points of g = 0 nearest the origin of standard normal space."""
