"""Trains an unrolled network for multi-coil MRI, in which every sample has its own mask.

The scans are simulated from scikit-image's pictures, in fastMRI's layout. It takes a GPU if there
is one. Run it with: python scripts/train_unrolled_mri.py [STEPS]
"""

import math
import sys

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

import tvrecon
from tvrecon.datasets import load_image
from tvrecon.evaluation import psnr
from tvrecon.nn import UnrolledABPD
from tvrecon.operators import FourierSampling

TRAINING = ["astronaut", "brick", "cell", "chelsea", "immunohistochemistry", "motorcycle", "rocket"]
HELD_OUT = ["camera", "coffee", "coins", "moon", "page"]
COILS, NOISE = 4, 0.02
KEPT, CENTRE = 0.25, 0.1  # shares of the columns: those at random, and those around zero frequency
STEPS, BATCH, PATCH, TEST_SIDE = 800, 4, 48, 96
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def picture(name: str) -> Tensor:
    whole = torch.from_numpy(load_image(name)).float()[None]
    return v2.functional.resize(whole, [128], antialias=True)


def scan(magnitudes: Tensor) -> tuple[Tensor, FourierSampling, Tensor]:
    """k-space (B, coils, H, W, 2), its operator, and the complex images (B, 1, H, W)."""
    batch, _, side, _ = magnitudes.shape
    line = torch.linspace(-1, 1, side)
    place = line + 1j * line[:, None]
    slope = torch.randn(batch, 1, 1, 1, dtype=torch.complex64)
    images = magnitudes * torch.exp(1j * (slope * place).real)

    angles = 2 * math.pi * (torch.arange(COILS) / COILS + torch.rand(batch, 1))
    offsets = place - 1.5 * torch.exp(1j * angles)[..., None, None]
    coils = 1 / offsets  # the field of a wire beside the image
    coils = coils / coils.norm(dim=1, keepdim=True)
    mask = ((torch.rand(batch, side) < KEPT) | (line.abs() < CENTRE)).reshape(batch, 1, 1, side, 1)

    scanner = FourierSampling(mask, torch.view_as_real(coils))
    kspace = scanner(images).reshape(batch, COILS, side, side, 2)
    kspace = kspace + NOISE * torch.randn_like(kspace) * mask
    return kspace.to(DEVICE), scanner.to(DEVICE), images.to(DEVICE)


class Refine(nn.Module):
    """A residual CNN on the real and imaginary parts, which starts as the identity."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, dilation in (2, 1), (width, 2), (width, 1):
            layers += [nn.Conv2d(inputs, width, 3, padding="same", dilation=dilation), nn.ReLU()]
        self.body = nn.Sequential(*layers, nn.Conv2d(width, 2, 3, padding="same"))
        for parameter in self.body[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        return x + 0.1 * self.body(4 * x)


def network() -> UnrolledABPD:
    # Its own operator has a norm of one, like those that it is given with each batch.
    scanner = FourierSampling(torch.ones(1))
    return UnrolledABPD(scanner, (1, PATCH, PATCH), 10, 0.01, prox=Refine()).to(DEVICE)


def train(net: UnrolledABPD, steps: int) -> None:
    pictures = [picture(name) for name in TRAINING]
    cut = v2.Compose([v2.RandomCrop(PATCH), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
    optimiser = torch.optim.Adam([{"params": net.prox.parameters()}, {"params": net.log_factors}])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [4e-3, 3e-2], total_steps=steps)
    for step in range(1, steps + 1):
        batch = torch.stack([cut(pictures[k]) for k in torch.randint(len(pictures), (BATCH,))])
        kspace, scanner, images = scan(batch)
        errors = [(image - images).abs().mean() for image in net.iterates(kspace, scanner)]
        loss = errors[-1] + 0.01 * sum(errors[:-1])
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(net.parameters(), 0.05)
        optimiser.step()
        schedule.step()
        if step % 100 == 0:
            print(f"step {step} of {steps}: mean error {errors[-1]:.4f}", file=sys.stderr)


@torch.no_grad()
def evaluate(net: UnrolledABPD) -> None:
    """On magnitudes. TV has the best weight for each picture, found by looking at the clean one."""
    torch.manual_seed(1)
    clean = torch.stack([v2.functional.center_crop(picture(n), [TEST_SIDE]) for n in HELD_OUT])
    kspace, scanner, _ = scan(clean)

    def scores(images: Tensor) -> Tensor:
        magnitudes = images.abs().cpu().reshape(clean.shape)
        return torch.tensor([psnr(*pair) for pair in zip(magnitudes, clean, strict=True)])

    weights = torch.logspace(-3, -1.3, 9).tolist()
    plain = [scores(tvrecon.reconstruct(kspace, scanner, w, batch_axis=0)) for w in weights]
    columns = {
        "Zero-filled": scores(scanner.adjoint(kspace)),
        "Untrained": scores(network()(kspace, scanner)),
        "TV, best weight": torch.stack(plain).amax(0),
        "Trained": scores(net(kspace, scanner)),
    }
    table = torch.stack(list(columns.values()), 1)
    print(f"| PSNR (dB) | {' | '.join(columns)} |\n| --- |{' ---: |' * len(columns)}")
    for name, row in zip([*HELD_OUT, "mean"], [*table, table.mean(0)], strict=True):
        print(f"| {name} | {' | '.join(f'{score:.2f}' for score in row)} |")


if __name__ == "__main__":
    torch.manual_seed(0)
    unrolled = network()
    train(unrolled, int(sys.argv[1]) if sys.argv[1:] else STEPS)
    evaluate(unrolled)
