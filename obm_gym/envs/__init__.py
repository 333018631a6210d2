"""The Gymnasium environments, their wrapper and their pictures."""
