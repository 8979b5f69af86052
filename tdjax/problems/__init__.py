"""Finite MDPs, their exact solutions, samplers and metrics."""
