"""The parts of maximum likelihood that serve more than one kind of model."""
