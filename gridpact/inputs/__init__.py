"""Users' files: meter exports, price files, grid models, and starting and checking a site."""
