"""Judge runs by how well they predict an animal that was left out."""
