"""All that leans on JAX's insides or on XLA, so that an upgrade of JAX touches one folder."""

import jax

jax.config.update("jax_enable_x64", True)
