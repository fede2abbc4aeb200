"""Finding, naming, unpacking and recognising inputs."""
