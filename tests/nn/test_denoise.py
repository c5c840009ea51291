import pytest
import torch
from torch.testing import assert_close

from tests.support.commands import python
from tests.support.data import blocks, crop, noisy, randn, rms
from tvrecon import InputError, denoise
from tvrecon.nn import TVDenoise


def batch(*shape, seed=0):
    return torch.from_numpy(blocks(shape, seed=seed))


@pytest.fixture(params=["implicit", "unrolled"])
def gradient(request):
    return request.param


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"channels": "separate", "isotropic": False},
        {"channels": "rgb", "bounds": (0.2, 0.8)},
        {"regularizer": "huber", "spacing": (1, 2)},
    ],
)
def test_it_is_denoise(options, gradient):
    x = batch(2, 3, 9, 10)
    expected = denoise(
        x.numpy(), 0.125, batch_axis=0, channel_axis=1, tol=0, max_iter=40, **options
    )
    result = TVDenoise(0.125, gradient=gradient, iterations=40, **options)(x)
    assert_close(result, torch.from_numpy(expected))


def test_a_step_in_a_volume(gradient):
    x = torch.arange(8.0).ge(4).float().reshape(1, 1, 8, 1, 1).expand(1, 1, 8, 4, 4)
    assert rms(TVDenoise(0.2, gradient=gradient, spacing=(4, 1, 1))(x), 0.0125 + 0.975 * x) < 2e-3


def test_it_keeps_nothing_between_calls_and_can_be_trained(gradient):
    layer, a, b = TVDenoise(learnable=True, gradient=gradient), batch(1, 1, 9, 9), batch(2, 1, 5, 6)
    first, _, third = layer(a), layer(b), layer(a)
    assert torch.equal(first, third)
    optimiser, losses = torch.optim.SGD(layer.parameters(), 1.0), []
    for _ in range(3):
        optimiser.zero_grad()
        losses.append((layer(a) - a).square().sum())
        losses[-1].backward()
        optimiser.step()
    assert losses[0] > losses[1] > losses[2] and 0 < layer.weight < 0.1


@pytest.mark.parametrize("regularizer", ["tv", "huber"])
@pytest.mark.parametrize("weight", [0.0, 0.1, 100.0])
@pytest.mark.parametrize("kind", ["zero", "constant", "half flat"])
def test_gradients_are_finite_on_flat_images(kind, weight, gradient, regularizer):
    x = torch.full((1, 1, 8, 8), 0.0 if kind == "zero" else 0.5)
    if kind == "half flat":
        x[..., 4:] = batch(8, 4)
    inputs = x.requires_grad_(), torch.tensor(weight, requires_grad=True)
    result = TVDenoise(gradient=gradient, regularizer=regularizer)(*inputs)
    for_x, for_weight = torch.autograd.grad(result, inputs, randn(1, 1, 8, 8).float())
    assert for_x.isfinite().all() and for_weight.isfinite()
    assert for_x.sum() == pytest.approx(float(randn(1, 1, 8, 8).sum()), abs=1e-3)


def test_each_sample_is_as_if_alone(gradient):
    x, weights = batch(3, 1, 10, 10).float(), torch.tensor([0, 0.1, 1])
    x[1] *= 1000
    layer = TVDenoise(gradient=gradient)
    together = layer(x.requires_grad_(), weights)
    (for_batch,) = torch.autograd.grad(together.square().sum(), x)
    for k in range(3):
        alone = layer(x[k : k + 1], weights[k])
        assert_close(together[k], alone[0])
        assert_close(for_batch[k], torch.autograd.grad(alone.square().sum(), x)[0][k])


def test_a_weight_for_each_channel(gradient):
    x, weights = batch(2, 2, 6, 6), torch.tensor([0.05, 0.3]).reshape(1, 2, 1, 1)
    layer = TVDenoise(gradient=gradient, channels="separate", iterations=50)
    assert_close(layer(x, weights)[:, 1:], layer(x[:, 1:], weights[0, 1, 0, 0]))
    with pytest.raises(InputError, match="separate"):
        TVDenoise(gradient=gradient)(x, weights)


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("options", [{}, {"bounds": (0.3, 0.8), "regularizer": "huber"}])
def test_the_unrolled_gradient_is_exact_twice(options, checkpoint):
    layer = TVDenoise(gradient="unrolled", iterations=5, checkpoint=checkpoint, **options)
    inputs = batch(1, 2, 3, 4).requires_grad_(), (0.02 + batch(1, 1, 3, 4) / 20).requires_grad_()
    assert torch.autograd.gradcheck(layer, inputs)
    assert torch.autograd.gradgradcheck(layer, inputs, fast_mode=True)


IMPLICIT = {
    "grey": {},
    "bounds": {"bounds": (0.1, 0.7)},
    "joint": {},
    "rgb": {"channels": "rgb"},
    "huber": {"regularizer": "huber"},
    "map": {},
}


@pytest.mark.parametrize("name", IMPLICIT)
def test_implicit_gradients_against_central_differences(name, backend):
    clean = torch.from_numpy(crop("astronaut", 24, color=True)).permute(2, 0, 1)[None]
    clean = clean if name in ("joint", "rgb") else clean[:, :1]
    x, weight = torch.from_numpy(noisy(clean.numpy(), 0.1)), torch.tensor(0.1, dtype=clean.dtype)
    weight = weight * (0.5 + clean) if name == "map" else weight
    tight = TVDenoise(iterations=20_000, **IMPLICIT[name])
    # The Jacobian is symmetric, so one difference along a direction is its whole gradient.
    direction, h = randn(*x.shape), 1e-4
    along_x = (tight(x + h * direction, weight) - tight(x - h * direction, weight)) / (2 * h)
    losses = [(tight(x, weight * (1 + s)) - x).square().sum() for s in (1e-3, -1e-3)]
    inputs = x.requires_grad_(), weight.requires_grad_()
    for tol, allowed in [(None, 0.05), (2e-5, 0.02)]:
        result = TVDenoise(tol=tol, backend=backend, **IMPLICIT[name])(*inputs)
        (for_x,) = torch.autograd.grad(result, x, direction, retain_graph=True)
        (for_weight,) = torch.autograd.grad((result - x).square().sum(), weight)
        assert (for_x - along_x).norm() <= allowed * along_x.norm()
        assert abs((for_weight * weight).sum() / ((losses[0] - losses[1]) / 2e-3) - 1) <= allowed


def test_denoise_gives_a_tensor_the_implicit_gradient():
    x = torch.tensor([0.0, 0.01, 1.0], requires_grad=True)  # The first two merge into their mean.
    weight = torch.tensor(0.1, requires_grad=True)
    for solver in (None, "cp"):
        result = denoise(x, weight, solver=solver)
        for_x, for_weight = torch.autograd.grad(result[0], (x, weight))
        assert [*for_x.tolist(), float(for_weight)] == pytest.approx([0.5, 0.5, 0, 0.5], abs=5e-3)


def test_a_second_implicit_derivative_is_refused_and_not_zero():
    x = batch(1, 1, 4, 4).requires_grad_()
    (first,) = torch.autograd.grad(TVDenoise()(x).square().sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="unrolled"):
        first.sum().backward()


def saved_bytes(layer, x):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes), lambda t: t):
        layer(x)
    return sum(sizes)


def test_what_autograd_keeps():
    x = batch(1, 1, 16, 16).requires_grad_()
    few, many = (saved_bytes(TVDenoise(iterations=n), x) for n in (50, 5000))
    assert few == many < 5 * x.nbytes
    plain, checkpointed = (
        saved_bytes(TVDenoise(gradient="unrolled", checkpoint=c), x) for c in (False, True)
    )
    assert checkpointed < plain / 10


PEAKS = """
import resource, torch
from tvrecon.nn import TVDenoise
x = torch.rand(4, 1, 128, 128, requires_grad=True)
def peak(iterations):
    TVDenoise(iterations=iterations)(x).sum().backward()
    with torch.inference_mode():
        TVDenoise(iterations=iterations, gradient="unrolled")(x[:1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak(50)
print(peak(50) / peak(5000))
"""


def test_peak_memory_does_not_grow_with_the_iterations():
    assert float(python(PEAKS)) > 0.98  # Keeping the iterates would take 4 GB.


FORKED = """
import torch, tvrecon
from torch.utils.data import DataLoader
images = torch.rand(4, 400, 400)
tvrecon.denoise(torch.rand(1500, 1500), 0.1, threads=2)
def solve(image):
    return tvrecon.denoise(image, 0.1, threads=2)
loader = DataLoader(images, None, num_workers=2, collate_fn=solve, multiprocessing_context="fork")
print([torch.equal(a, solve(b)) for a, b in zip(loader, images)])
"""


def test_forked_workers_after_a_large_solve():
    assert python(FORKED, OMP_NUM_THREADS="2") == str([True] * 4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: TVDenoise()(torch.zeros(4, 4)), "None, None"),
        (lambda: TVDenoise()(torch.zeros(2, 1, 4, 4), torch.ones(3)), "does not fit"),
        (lambda: TVDenoise()(torch.zeros(2, 1, 4, 4), torch.ones(4, 4)), "axes"),
        (lambda: TVDenoise()(torch.ones(1, 1, 4, 4), -torch.ones(1)), ">= 0"),
        (lambda: TVDenoise()(torch.full((1, 1, 4, 4), torch.nan)), "NaN"),
        (lambda: TVDenoise(0, learnable=True), "> 0"),
        (lambda: TVDenoise("auto"), "learnable"),
        (lambda: TVDenoise(gradient="unroled"), "Did you mean"),
        (lambda: TVDenoise(gradient="unrolled", tol=1e-3), "iterations"),
    ],
)
def test_mistakes_are_explained(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_forward_mode_is_refused_and_not_silently_zero():
    x = batch(1, 1, 6, 6).detach()
    ones = torch.ones_like(x)
    with pytest.raises(InputError, match="unrolled"):
        torch.func.jvp(TVDenoise(), (x,), (ones,))
    assert_close(torch.func.jvp(TVDenoise(gradient="unrolled"), (x,), (ones,))[1], ones)


@pytest.mark.parametrize("value", [-0.1, float("nan")])
def test_a_bad_weight_map_is_refused(gradient, value):
    x = batch(1, 1, 6, 6)
    with pytest.raises(InputError, match=">= 0"):
        TVDenoise(gradient=gradient)(x, torch.full_like(x, value))


@pytest.mark.parametrize("channels", ["joint", "separate"])
@pytest.mark.parametrize("options", [{"tol": 1e-6}, {"gradient": "unrolled", "iterations": 20}])
def test_a_complex_image_of_one_phase_is_denoised_as_its_magnitude(channels, options):
    layer = TVDenoise(channels=channels, **options)
    x, weight = torch.from_numpy(blocks((2, 2, 6, 7))), torch.tensor([0.05, 0.1])
    turn = torch.tensor([0.6 + 0.8j, -1j], dtype=torch.complex128).reshape(2, 1, 1)
    real, turned = x.clone().requires_grad_(), (x * turn).requires_grad_()
    results = layer(real, weight), layer(turned, weight)
    torch.testing.assert_close(results[1], results[0] * turn, atol=1e-5, rtol=0)
    for result in results:
        result.abs().square().sum().backward()
    torch.testing.assert_close(turned.grad, real.grad * turn, atol=0.01, rtol=0)


def test_a_complex_image_has_no_bounds():
    with pytest.raises(InputError, match="complex"):
        TVDenoise(bounds=(0, 1))(torch.zeros(1, 1, 4, 4, dtype=torch.complex64))


def test_it_prints_the_settings_that_are_not_the_defaults():
    assert repr(TVDenoise(0.2, iterations=5, bounds=(0, 1))) == (
        "TVDenoise(weight=0.2, learnable=False, gradient='implicit', iterations=5, bounds=(0, 1))"
    )


def test_a_parameter_that_would_not_be_trained_is_named():
    with pytest.warns(UserWarning, match="learnable=True"):
        TVDenoise(torch.nn.Parameter(torch.tensor(0.1)))
