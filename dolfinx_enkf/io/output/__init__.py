"""What a recorded run writes and shows."""
