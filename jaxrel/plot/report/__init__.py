"""One self-contained HTML page about a result, from which a checker can recompute it."""
