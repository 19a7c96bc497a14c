"""Fits terms to equations, and knows no term but by its protocol: section 5."""
