"""The `Law` and `Model` protocols, the registry, and a folder for each kind of model."""
