"""How a comparison between two sensors becomes an equation: section 3 of the equations."""
