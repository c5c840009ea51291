"""One denoising problem solved in tiles, on Dask, with the whole problem's proof."""
