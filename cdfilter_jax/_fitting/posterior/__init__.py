"""The posterior of the free parameters, by Markov chains."""
