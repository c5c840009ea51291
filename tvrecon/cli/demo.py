"""``tvrecon demo``"""

from pathlib import Path
from typing import Annotated

import typer

from tvrecon.cli.terminal import say

_PICTURES = "astronaut", "camera", "coffee", "coins"
_NOISE = 25 / 255


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the pictures go.")] = Path(
        "tvrecon-demo"
    ),
) -> None:
    """Denoise noisy copies of four pictures, with no network."""
    from tvrecon.batch.means import Means
    from tvrecon.batch.operations import Denoise
    from tvrecon.batch.plan import Job, Plan
    from tvrecon.cli.summary import run_plan
    from tvrecon.datasets.images import add_noise, load_image
    from tvrecon.evaluation.quality import psnr
    from tvrecon.evaluation.sheets import as_png, picture_sheet
    from tvrecon.io.atomic import atomic_file
    from tvrecon.io.formats import write_picture
    from tvrecon.io.picture import Picture, quantise

    clean = {name: load_image(name, color=True) for name in _PICTURES}
    jobs = [Job(out / "noisy" / f"{name}.png", out / "denoised" / f"{name}.png") for name in clean]
    for name, job in zip(clean, jobs, strict=True):
        noisy = quantise(add_noise(clean[name], _NOISE, key=name), "uint8")
        write_picture(job.input, Picture.from_samples(noisy, "png"), "png")
    say(f"Doing what this does: tvrecon denoise {out / 'noisy'} {out / 'denoised'}")
    run_plan(Plan(jobs), Denoise(), Means(), None)

    print(f"{'PSNR (dB)':<12}{'before':>8}{'after':>8}")
    rows = []
    for name, reference in clean.items():
        pair = {
            stage: load_image(out / stage / f"{name}.png", color=True)
            for stage in ("noisy", "denoised")
        }
        ratios = {stage: psnr(image, reference) for stage, image in pair.items()}
        print(f"{name:<12}{ratios['noisy']:>8.2f}{ratios['denoised']:>8.2f}")
        left = (reference.shape[1] - 288) // 2
        rows.append(
            [
                (f"{stage}, {ratios[stage]:.1f} dB", image[12:300, left : left + 288])
                for stage, image in pair.items()
            ]
        )
    with atomic_file(out / "comparison.png") as file:
        file.write(as_png(picture_sheet([rows[0] + rows[1], rows[2] + rows[3]])))
    say(f"Side by side: {out / 'comparison.png'}")
