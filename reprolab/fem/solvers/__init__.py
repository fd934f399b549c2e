"""Newton's method, the corrector and adjoints, each written as if for one sample."""
