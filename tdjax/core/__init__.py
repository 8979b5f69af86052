"""The contracts, and the few rules that every learner shares."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["cuts"])[0]
