from .convergence import duality_gap, kkt_residual, lyapunov
from .quality import psnr, ssim

__all__ = ["duality_gap", "kkt_residual", "lyapunov", "psnr", "ssim"]
