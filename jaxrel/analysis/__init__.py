"""`analyze`, and the routes that it chooses among."""
