"""Running algorithms: objectives, the loop, devices and checkpoints."""
