"""`learned`: the graph network that ships with the package. It plays without torch."""
