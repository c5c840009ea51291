"""Images in, images out: denoising, reconstruction and the choice of weight."""
