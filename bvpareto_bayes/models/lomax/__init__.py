"""Independent samples of Lomax lifetimes."""
