"""Learners that adapt their own step sizes."""
