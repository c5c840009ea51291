"""The names that users are promised. A name may be added here, and never removed."""

import importlib

import pytest

PROMISED = {
    "tvrecon": "ConvergenceWarning InputError Report UnsupportedError datasets denoise dynamics "
    "evaluation experiments functions geometry nn operators problems reconstruct solve solvers",
    "tvrecon.datasets": "NoisyImages add_noise load_image",
    "tvrecon.dynamics": "Trajectory flow_matrix gauss_seidel_matrix integrate_flow spectral_radius",
    "tvrecon.evaluation": "duality_gap kkt_residual lyapunov psnr ssim",
    "tvrecon.experiments": "Case register_problem run",
    "tvrecon.functions": "Box Function L1Norm L21Ball LeastSquares Quadratic Simplex "
    "SmoothFunction",
    "tvrecon.geometry": "Diagonal Entropy Euclidean",
    "tvrecon.nn": "DenoiseTransform TVDenoise UnrolledABPD",
    "tvrecon.nn.deepinv": "TVDenoiser TVPrior",
    "tvrecon.operators": "Blur Downsample FourierSampling Gradient Linear LinearOperator Mask "
    "Matrix",
    "tvrecon.problems": "ElasticNet MatrixGame QuadraticGame SaddleProblem SimplexLeastSquares "
    "TVDenoising",
    "tvrecon.solvers": "ABPDPGS ABPDPS APD ASGARDPlus ChambollePock ICPDPS Result Solver register",
}


@pytest.mark.parametrize("name", PROMISED)
def test_the_public_names_are_the_promised_ones_and_are_documented(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == PROMISED[name].split()
    for public in module.__all__:
        # A dataclass with no docstring is given its signature as one.
        text = getattr(module, public).__doc__ or ""
        assert text.strip() and not text.startswith(f"{public}("), f"{public} has no docstring"
