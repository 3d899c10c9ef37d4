"""The filters, each in a file of its own, behind the abstract class in `base`.

`gaussian` and `sampled` hold what the filters of each kind have in common, and their options.
"""
