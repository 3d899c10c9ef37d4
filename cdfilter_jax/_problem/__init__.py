"""What the user states: the model and the data, with all checks of arguments."""
