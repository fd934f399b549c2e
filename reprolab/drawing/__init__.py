"""Inputs and states as pictures, for the report and for `Problem.plot`."""
