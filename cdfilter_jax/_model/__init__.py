"""What the system is: `Model` and `Population`, and `System`, which is how a filter sees them."""
