"""What a running block tells about itself."""
