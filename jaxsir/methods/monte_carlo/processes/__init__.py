"""The dynamics that the engine can simulate, each as a `Process`."""
