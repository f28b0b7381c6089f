"""Log-power tracking and the denoiser."""
