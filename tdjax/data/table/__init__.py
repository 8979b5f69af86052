"""Tables of logged steps, read into `Steps`. Start at `read.py`."""
