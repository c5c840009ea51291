"""Torch modules for networks, a torchvision transform, and adapters for deepinv."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# Importing the adapters needs an extra, which ``from tvrecon.nn import *`` must not.
__all__ = [name for name in __all__ if name != "deepinv"]
