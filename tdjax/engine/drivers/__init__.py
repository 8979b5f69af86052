"""The two ways to run a program: chunk by chunk from the host, or as a pure function."""
