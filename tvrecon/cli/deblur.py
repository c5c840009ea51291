"""``tvrecon deblur``"""

from pathlib import Path
from typing import Annotated

import typer

from tvrecon.cli import options


def deblur(
    input: options.Input,
    output: options.Output,
    psf: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="An image of the blur, centred. It is scaled to sum to 1."
        ),
    ] = None,
    gaussian: Annotated[
        float | None,
        typer.Option(
            metavar="WIDTH", help="A Gaussian blur with this standard deviation in pixels."
        ),
    ] = None,
    weight: options.Weight = "auto",
    sigma: options.Sigma = None,
    strength: options.Strength = "1",
    channels: options.ChannelsOption = None,
    axes: options.Axes = None,
    regularizer: options.RegularizerOption = options.TV,
    noise: options.NoiseOption = options.GAUSSIAN,
    recursive: options.Recursive = False,
    overwrite: options.Overwrite = False,
    format: options.Format = None,
    report: options.Report = None,
    rtol: options.Rtol = None,
    max_iter: options.MaxIter = None,
    threads: options.Threads = None,
    device: options.Device = "cpu",
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Undo a known blur in an image, or a folder of them."""
    from tvrecon.batch.plan import make_plan
    from tvrecon.batch.restoration import Deblur
    from tvrecon.cli.summary import make_means, run_plan

    operation = Deblur(
        psf=psf,
        gaussian=gaussian,
        rtol=rtol,
        **options.weight_settings(weight, sigma, strength),
        **options.model_settings(channels, axes, regularizer, noise, max_iter, device),
    )
    plan = make_plan(
        input, output, recursive=recursive, overwrite=overwrite, format=format, exclude=psf
    )
    run_plan(plan, operation, make_means(threads, memory, scheduler), report)
