"""What every other layer shares: the protocol, the search space, fitness and results."""
