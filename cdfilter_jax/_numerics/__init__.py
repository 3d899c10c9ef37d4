"""Arrays in, arrays out: nothing here knows of models or filters."""
