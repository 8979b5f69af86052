"""Learners of the variance and higher moments of the return."""
