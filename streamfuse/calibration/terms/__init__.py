"""The terms of the model, one kind in each file: section 4. `term.py` has their protocol."""
