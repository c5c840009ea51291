"""The operator of an unrolled network: learned, saved, moved, and different for each sample."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support.data import blocks, randn
from tvrecon import InputError
from tvrecon.nn import UnrolledABPD
from tvrecon.operators import Blur, Downsample, FourierSampling, Linear, Mask, Matrix

SHAPE = (1, 8, 8)
COMPLEX = torch.complex128
CLEAN = torch.from_numpy(blocks((3, *SHAPE), 0))
COILS = randn(3, 8, 8, dtype=COMPLEX)
COILS /= COILS.norm(dim=0)
KERNEL = Blur.gaussian(0.5).kernel + 0.01 * randn(5, 5)
LEARNED = {
    "kernel": (Blur, KERNEL),
    "mask": (Mask, 0.2 + randn(8, 8).abs()),
    "lines": (FourierSampling, 0.2 + randn(8).abs()),
    "coils": (lambda coils: FourierSampling(torch.ones(8), coils), COILS),
    "matrix": (lambda matrix: Matrix(matrix, (8, 8)), randn(90, 64) / 9),
    "composition": (lambda kernel: Downsample(2) @ Blur(kernel), KERNEL),
}


@pytest.fixture(params=LEARNED)
def learned(request):
    """What builds a network around a new parameter, and a measurement."""
    build, tensor = LEARNED[request.param]

    def network(scale=1.0):
        parameter = nn.Parameter(scale * tensor)
        return UnrolledABPD(build(parameter), SHAPE, 3, 0.02), parameter

    return network, build(tensor)(CLEAN) + 0.01


def test_a_parameter_is_trained_and_saved(learned):
    network, measured = learned
    (net, parameter), (other, _) = network(), network(scale=2.0)
    first, optimiser = parameter.detach().clone(), torch.optim.Adam(net.parameters(), 1e-4)
    for _ in range(3):
        optimiser.zero_grad()
        (net(measured) - CLEAN).abs().square().sum().backward()
        optimiser.step()
    assert (parameter - first).abs().max() > 2e-4
    other.load_state_dict(net.state_dict())
    for twin in other, copy.deepcopy(net), pickle.loads(pickle.dumps(net)):
        assert torch.equal(twin(measured), net(measured))


def test_its_gradient_is_that_of_differences(learned):
    network, measured = learned
    net, parameter = network()
    name = next(name for name, each in net.named_parameters() if each is parameter)

    def run(tensor):
        return torch.func.functional_call(net, {name: tensor}, measured)

    assert torch.autograd.gradcheck(run, parameter.detach().requires_grad_(), fast_mode=True)


def test_a_state_dict_without_the_operator_loads_strictly():
    net = UnrolledABPD(Blur(nn.Parameter(KERNEL.clone())), SHAPE, 3)
    weight = torch.tensor(0.3, dtype=torch.float64)
    net.load_state_dict({"log_factors": torch.ones(3, 3), "_extra_state": weight})
    assert net.initial_weight == 0.3 and torch.equal(net.operator.kernel, KERNEL)


@pytest.mark.parametrize("wrap", [torch.clone, nn.Parameter])
@pytest.mark.parametrize("move", [nn.Module.double, lambda net: net.to(torch.float64)])
def test_the_operator_follows_the_networks_precision_and_keeps_its_phase(wrap, move):
    coils = COILS.to(torch.complex64)
    net = move(UnrolledABPD(FourierSampling(torch.ones(8), wrap(coils.clone())), SHAPE, 2))
    assert net.operator.mask.dtype == torch.float64
    assert torch.equal(net.operator.coils, coils.to(COMPLEX))
    assert len(list(net.parameters())) == 1 + (wrap is nn.Parameter)


def test_a_kernel_that_would_go_stale_is_pointed_out():
    with pytest.warns(UserWarning, match="nn.Parameter itself"):
        UnrolledABPD(Blur(nn.Parameter(KERNEL.clone()).abs()), SHAPE)


def test_a_module_inside_an_operator_is_trained():
    layer = nn.Conv2d(1, 1, 3, padding=1, bias=False)
    net = UnrolledABPD(Linear(layer, SHAPE), SHAPE, 2).double()
    net(CLEAN).sum().backward()
    assert any(each is layer.weight for each in net.parameters()) and layer.weight.grad.any()


@pytest.mark.parametrize(
    "scaled",
    [
        lambda gain: FourierSampling(torch.ones(8), gain * COILS),
        lambda gain: Blur(gain * Blur.gaussian(0.3).kernel),
        lambda gain: Matrix(gain * torch.linalg.qr(randn(64, 64))[0], (8, 8)),
        lambda gain: Linear(lambda x: gain * x.flip(-1), SHAPE),
    ],
)
@pytest.mark.parametrize("gain", [1.04, 2, 30])
def test_the_steps_follow_an_operator_of_larger_norm(scaled, gain):
    net, larger = UnrolledABPD(scaled(1), SHAPE, 30, 1e-4), scaled(gain)
    assert (net(larger(CLEAN), larger) - CLEAN).abs().max() < 0.02


def test_they_also_follow_a_mask_that_is_changed_in_place():
    mask = torch.ones(8, 8, dtype=torch.float64)
    net = UnrolledABPD(Mask(mask), SHAPE, 30, 1e-4)
    mask *= 5
    assert (net(5 * CLEAN) - CLEAN).abs().max() < 0.02


def test_each_sample_has_its_own_kernel_and_steps():
    kernels = randn(3, 1, 3, 3).abs() * torch.tensor([0.1, 1, 4]).reshape(3, 1, 1, 1)
    net, measured = UnrolledABPD(Blur(KERNEL), SHAPE, 4), Blur(kernels)(CLEAN)
    alone = [net(measured[k : k + 1], Blur(kernels[k, 0])) for k in range(3)]
    assert_close(net(measured, Blur(kernels)), torch.cat(alone))
    assert UnrolledABPD(Blur(kernels), SHAPE, 2)(measured).shape == CLEAN.shape
    for mixing in kernels[:, 0], kernels.expand(3, 2, 3, 3):
        with pytest.raises(InputError, match="one kernel for each sample"):
            net(measured, Blur(mixing))


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("pairs", [False, True])
def test_the_layout_of_fastmri(batch, pairs):
    masks, coils = randn(batch, 1, 1, 8) > -0.5, torch.stack([COILS, COILS.flip(1), 1j * COILS])
    kspace = FourierSampling(masks, coils[:batch])(CLEAN[:batch, 0])
    assert kspace.shape == (batch, 3, 8, 8)
    net = UnrolledABPD(FourierSampling(torch.ones(8), COILS), SHAPE, 3, 0.01)
    alone = [
        net(kspace[k][None, None], FourierSampling(masks[k, 0], coils[k])) for k in range(batch)
    ]
    scanner = FourierSampling(masks, coils[:batch])
    if pairs:
        scanner = FourierSampling(masks[..., None], torch.view_as_real(coils[:batch]))
        kspace = torch.view_as_real(kspace)
    assert_close(net(kspace, scanner), torch.cat(alone))
    assert UnrolledABPD(scanner, SHAPE, 2)(kspace).shape == (batch, *SHAPE)


@pytest.mark.parametrize("operator", [None, Mask(randn(8, 8) > -1), Blur(KERNEL)])
def test_a_complex_measurement_turns_the_result_with_it(operator):
    net, turn = UnrolledABPD(operator, SHAPE, 5, 0.05), 0.6 + 0.8j
    assert_close(net(CLEAN * turn), net(CLEAN) * turn)


def test_iterates_are_the_results_of_shorter_networks():
    images = UnrolledABPD(Blur(KERNEL), SHAPE, 4).iterates(CLEAN)
    assert_close(images, [UnrolledABPD(Blur(KERNEL), SHAPE, k)(CLEAN) for k in (1, 2, 3, 4)])
    assert all(image.requires_grad for image in images)


def test_autocast_reaches_prox_and_not_the_operator():
    seen, operator = [], Linear(lambda x: x @ randn(8, 8).float(), SHAPE)
    prox = nn.Identity()
    prox.register_forward_hook(lambda *_: seen.append(torch.is_autocast_enabled("cpu")))
    net, measured = UnrolledABPD(operator, SHAPE, 2, prox=prox), CLEAN.float()
    with torch.autocast("cpu"):
        result = net(measured)
    assert seen == [True, True] and torch.equal(result, net(measured))


def test_learned_and_given_operators_compile_without_a_graph_break():
    net = UnrolledABPD(Blur(nn.Parameter(KERNEL.clone())), SHAPE, 1)

    def model(x, masks):
        return net(x) + net(x, Mask(masks))

    inputs = CLEAN, randn(*CLEAN.shape) > 0
    assert_close(torch.compile(model, fullgraph=True, backend="eager")(*inputs), model(*inputs))


def test_it_prints_its_settings():
    printed = repr(UnrolledABPD(Downsample(2), SHAPE, 3, 0.5, bounds=(0, 1)))
    assert "Downsample((2, 2)), iterations=3, weight=0.5, bounds=(0.0, 1.0)" in printed
