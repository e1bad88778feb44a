"""The public problem classes, which check their inputs."""
