"""What a run of either method needs: settings, checkpoints, progress and one thread."""
