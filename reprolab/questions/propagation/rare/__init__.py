"""Small probabilities: the failure regions are found, and then sampled by importance."""
