"""Meshes, regions and readers. Internal."""
