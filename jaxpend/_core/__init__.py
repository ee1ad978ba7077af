"""Systems, statuses, input checks, Newton's method and compilation."""

import jax

jax.config.update("jax_enable_x64", True)
