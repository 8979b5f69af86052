"""Learners of the average reward and the differential values."""
