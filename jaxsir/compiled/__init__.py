"""Compiled programs: calling them side by side, and keeping them between runs. Knows no finance."""
