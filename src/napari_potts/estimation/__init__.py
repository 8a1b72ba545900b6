"""What an image tells about itself: its noise, its blur, and a fitting γ."""
