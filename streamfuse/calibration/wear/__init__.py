"""Finds the wear curve of a family of sensors: section 6."""
