import os
from pathlib import Path

# The workers, and the processes that tests start, share their compiled programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ["MPLBACKEND"] = "Agg"

import hypothesis

import jaxpend as jp

jp.use_cache()
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")
