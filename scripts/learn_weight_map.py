"""Trains a small CNN to predict TV's weight for each pixel, through the implicit layer.

Run it with: python scripts/learn_weight_map.py [FIGURE.png]
"""

import sys
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from tvrecon.datasets import NoisyImages
from tvrecon.evaluation import psnr
from tvrecon.evaluation.sheets import as_png, picture_sheet
from tvrecon.nn import TVDenoise

TRAINING = [
    "astronaut",
    "brick",
    "chelsea",
    "gravel",
    "immunohistochemistry",
    "motorcycle",
    "rocket",
]
HELD_OUT = ["camera", "coffee", "coins", "moon", "page"]
NOISE, STEPS, BATCH, PATCH = 0.1, 1000, 8, 64


class AdaptiveTV(nn.Module):
    def __init__(self, width: int = 24) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, dilation in (1, 1), (width, 2), (width, 3), (width, 2):
            layers += [nn.Conv2d(inputs, width, 3, padding="same", dilation=dilation), nn.ReLU()]
        self.network = nn.Sequential(*layers, nn.Conv2d(width, 1, 3, padding="same"))
        self.tv = TVDenoise(iterations=80)

    def weight_map(self, noisy: Tensor) -> Tensor:
        return NOISE * nn.functional.softplus(self.network((noisy - 0.5) / (2 * NOISE)))

    def forward(self, noisy: Tensor) -> Tensor:
        return self.tv(noisy, self.weight_map(noisy))


def train(model: AdaptiveTV) -> None:
    # Noisy and clean are two channels of one picture, so that they are cut and turned alike.
    pairs = [torch.cat(pair) for pair in NoisyImages(TRAINING, NOISE)]
    cut = v2.Compose([v2.RandomCrop(PATCH), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, total_steps=STEPS)
    for step in range(1, STEPS + 1):
        batch = torch.stack([cut(pairs[k]) for k in torch.randint(len(pairs), (BATCH,))])
        noisy, clean = batch.chunk(2, 1)
        loss = nn.functional.mse_loss(model(noisy), clean)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        if step % 100 == 0:
            print(f"step {step} of {STEPS}: {-10 * loss.log10():.2f} dB", file=sys.stderr)


@torch.no_grad()
def evaluate(model: AdaptiveTV, figure: Path | None) -> None:
    """Against the best weight for each picture, which is found by looking at the clean one."""
    print("| PSNR (dB) | Best single weight | Predicted map |\n| --- | ---: | ---: |")
    scores, sheet = [], []
    for name, (noisy, clean) in zip(HELD_OUT, NoisyImages(HELD_OUT, NOISE), strict=True):
        weights = torch.logspace(-1.5, -0.5, 24)
        results = TVDenoise()(noisy.expand(len(weights), -1, -1, -1), weights)
        single, learned = max(results, key=lambda x: psnr(x, clean)), model(noisy[None])[0]
        scores.append([psnr(single, clean), psnr(learned, clean)])
        print(f"| {name} | {scores[-1][0]:.2f} | {scores[-1][1]:.2f} |")
        shown = {"noisy": noisy, "best single weight": single, "predicted map": learned}
        shown["the map"] = model.weight_map(noisy[None])[0] / (3 * NOISE)
        sheet = sheet or [(title, x[0, 40:296, 130:386].numpy()) for title, x in shown.items()]
    print("| mean | {:.2f} | {:.2f} |".format(*torch.tensor(scores).mean(0)))
    if figure:
        figure.write_bytes(as_png(picture_sheet([sheet]), dpi=90))


if __name__ == "__main__":
    torch.manual_seed(0)
    adaptive = AdaptiveTV()
    train(adaptive)
    evaluate(adaptive, Path(sys.argv[1]) if sys.argv[1:] else None)
