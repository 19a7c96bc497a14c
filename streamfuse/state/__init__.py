"""The stored form of state: its schema, framing and migrations."""
