"""Every test runs quietly, in float64, with eight CPU devices to choose from."""

import os
from pathlib import Path

import jax

import distfem as df

os.environ["DISTFEM_PROGRESS"] = "0"
# Compiling takes most of the suite's time, and many tests compile the same programs. Scripts inherit the setting.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
df.init(cpu_devices=8)
