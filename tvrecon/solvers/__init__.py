"""The paper's methods, its four baselines, and the base class for your own."""

import lazy_loader

# Lazy, so that the kernels can read the step schedule without importing torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
