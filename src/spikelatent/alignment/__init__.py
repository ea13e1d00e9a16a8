"""Pooling recording sessions with RAVE (Gonschorek et al. 2021)."""
