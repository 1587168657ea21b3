"""What the Lightning strategy and the Transformers trainer have in common. It imports neither."""
