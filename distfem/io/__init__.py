"""Result files and checkpoints. Internal."""
