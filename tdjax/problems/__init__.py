"""Finite MDPs, their exact solutions, simulators and feature maps."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["features"])[0]
