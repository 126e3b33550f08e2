"""Special functions, quadrature and transform inversion. Nothing here knows any finance."""
