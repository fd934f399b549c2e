"""Monte Carlo statistics with a control variate, over any source of samples."""
