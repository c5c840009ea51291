from .images import add_noise, load_image
from .noisy import NoisyImages

__all__ = ["NoisyImages", "add_noise", "load_image"]
