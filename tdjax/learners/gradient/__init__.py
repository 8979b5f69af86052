"""Learners that take a step size and cost O(features) a step."""
