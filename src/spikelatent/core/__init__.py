"""What every method shares: input checks, the training loop, model files and the seam to SpikeInterface."""
