"""Learners that are made from another learner."""
