"""From the ratio of two sensors to the curve of sensitivity against exposure."""
