"""Meshes and records in; fields and tables out."""
