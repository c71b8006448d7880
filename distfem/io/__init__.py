"""Result files. Internal."""
