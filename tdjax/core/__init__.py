"""The contracts, and the few rules that every learner shares."""
