"""Start-up, the device mesh and halo exchange. Internal."""
