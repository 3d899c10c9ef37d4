"""The backward passes that turn a filter's estimates into smoothed ones."""
