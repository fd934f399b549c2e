"""Measures of a predicted state's error that need the finite elements, with their gradients.

A neural network's loss is built from them. Each takes NumPy arrays with one row for each sample,
and returns every sample's value, and the gradient of that value with respect to the prediction.

States of different kinds are compared after division by `units`, which has a number for each entry
of a row. A solution's *size* is its Euclidean norm in those units, measured from its reference
level, such as a wall's temperature. Errors are relative to it, and so have no unit and no offset.
"""
