"""Several samples side by side, one in each lane of the processor's vectors.

They share a mesh, a sparsity pattern and an elimination order, so one instruction serves them all.
No arithmetic crosses lanes, so a sample's result does not depend on its neighbours.
"""
