"""The generator, the vectoriser, and the compiled loops that draw and evaluate samples."""
