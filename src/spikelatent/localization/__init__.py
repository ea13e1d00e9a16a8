"""Spike localization by amortized variational inference (Hurwitz et al. 2019)."""
