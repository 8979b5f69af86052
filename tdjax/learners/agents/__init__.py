"""Learners that also act."""
