"""The engine: any learner over a grid of settings and seeds."""
