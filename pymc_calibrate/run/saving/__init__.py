"""What outlasts a call: checkpoints on disk, and the bounds that later calls share."""
