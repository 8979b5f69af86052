"""The program of one run: a process, with the scoring and recording around its steps."""
