"""All code that depends on the internals of JAX or XLA, so that an upgrade touches one folder."""

import jax

jax.config.update("jax_enable_x64", True)
