"""The laws of the inputs."""
