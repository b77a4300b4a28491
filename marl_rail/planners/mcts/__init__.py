"""Monte Carlo tree search, with random rollouts or guided by a trained policy."""
