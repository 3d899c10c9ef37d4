"""What the filters that keep a sample of states have in common, and their options."""
