"""The states that are not free vectors: bounded ones, quaternions and algebraic ones."""
