"""General numerics, without ODEs: Newton's method, implicit derivatives, fits and quadrature."""
