"""One file for each filter, behind the abstract class in `base`."""
