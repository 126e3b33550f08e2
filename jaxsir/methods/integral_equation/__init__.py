"""American options under constant coefficients, from the integral equation of their boundary of exercise."""
