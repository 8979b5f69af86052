"""Wrappers that make a step on sparse features cost by the active ones. None changes a result.

They rest on what a learner's `sparse_form` promises, and `choice.py` picks among them.
"""
