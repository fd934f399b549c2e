"""The least of a user's own objective, with or without random inputs."""
