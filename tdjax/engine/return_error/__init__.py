"""The metric "return_error": each prediction against the return that followed it."""
