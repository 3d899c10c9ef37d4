"""How a state crosses the interval between two rows. `choice.py` picks the kind for a model."""
