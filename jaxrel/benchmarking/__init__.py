"""`compare`, and the papers' tables."""
