"""Forms as numbers, for one sample or for one in each vector lane."""
