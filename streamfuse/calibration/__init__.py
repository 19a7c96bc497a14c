"""From the ratios between sensors to what corrects each reading.

The model is equation (1.1). All numbers refer to docs/equations.md.
"""
