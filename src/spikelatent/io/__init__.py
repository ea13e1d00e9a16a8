"""Vendor files, tables and Neo, to and from analyzers."""
