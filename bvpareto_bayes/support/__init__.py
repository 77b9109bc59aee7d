"""What every layer may use: checks of arguments, limits, progress, and the differences between the stacks."""
