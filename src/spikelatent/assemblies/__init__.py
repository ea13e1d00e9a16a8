"""Detection of cell assemblies with a graph network (Koshkin and Fukai 2023)."""
