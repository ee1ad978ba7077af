"""General numerics: Newton, implicit derivatives, fits, quadrature. It knows no ODE."""
