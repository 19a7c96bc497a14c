"""Looks for steps that nobody logged, and weighs each by its probability: section 7."""
