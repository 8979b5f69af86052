"""Learners that keep a matrix and cost O(features²) a step."""
