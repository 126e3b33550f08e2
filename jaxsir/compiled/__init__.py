"""This package calls compiled programs side by side, and keeps them between runs. It knows no finance."""
