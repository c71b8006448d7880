"""The `distfem` command. Internal."""
