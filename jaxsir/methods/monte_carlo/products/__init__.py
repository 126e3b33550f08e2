"""What contracts pay on simulated paths, each as a `Product`."""
