"""The search for events with hundreds or thousands of inputs."""
