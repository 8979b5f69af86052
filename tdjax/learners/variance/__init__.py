"""Learners of the variance, the higher moments and the quantiles of the return."""
