"""The `tdjax` command and its config files."""
