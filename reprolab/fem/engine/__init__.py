"""A problem's discrete equations, and what does their arithmetic for a batch of samples."""
