"""How state lies in the state and layout topics."""
