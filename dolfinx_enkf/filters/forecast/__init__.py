"""Take each level through a window with its own model."""
