"""Geometry on probeinterface."""
