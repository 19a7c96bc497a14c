"""The configuration: its model, and how it is read. Importing it loads no numerics."""
