"""Step 4 of a fit: the schedule that decides from which points, and on how many quotes, the solver runs."""
