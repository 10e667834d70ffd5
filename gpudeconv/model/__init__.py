"""How an image was formed: what was observed, the blur, and what lies past the frame."""
