"""Functional connectivity in windows, and its embedding by TAVRNN (Khajehnejad et al.)."""
