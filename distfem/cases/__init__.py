"""Case files: standard analyses, built from the public interface alone. Internal."""
