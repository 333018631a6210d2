"""Who decides: the base of agents, and adapters for users' functions and models."""
