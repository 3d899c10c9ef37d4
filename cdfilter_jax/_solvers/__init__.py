"""One interval of an ordinary or stochastic differential equation, whatever it stands for."""
