"""Embeddings of cultures on multiwell plates by Roll-AE (Dey, Dreossi, Fox and Koller)."""
