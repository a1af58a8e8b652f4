"""One small recogniser for each way in which people and programs lay a matrix out."""
