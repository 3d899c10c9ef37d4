"""What was recorded: `Data`, frames, streams, clocks and batches, and the checks of arguments."""
