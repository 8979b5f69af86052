"""Environments, and the loop in which a learner acts in them."""
