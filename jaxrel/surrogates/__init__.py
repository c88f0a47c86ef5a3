"""Networks and response surfaces that stand in for a costly model."""
