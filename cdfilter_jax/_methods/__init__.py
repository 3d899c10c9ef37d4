"""The filters, each in a file of its own.

A `Method` holds a user's settings, and a `Filter` does the steps. `features.py` wraps a method's
filter in whatever the model needs.
"""
