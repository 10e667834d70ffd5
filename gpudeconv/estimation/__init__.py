"""What is measured from an image: its noise, its camera, its kind of scene and its colours."""
