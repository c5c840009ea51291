from . import deepinv as deepinv
from .denoise import TVDenoise
from .transform import DenoiseTransform
from .unrolled import UnrolledABPD

__all__ = ["DenoiseTransform", "TVDenoise", "UnrolledABPD"]
