"""Screens of plates: their design, quality control, statistics and report."""
