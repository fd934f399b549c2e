"""The paper's topology optimization, with and without the network."""
