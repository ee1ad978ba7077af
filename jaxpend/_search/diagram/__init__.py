"""The response diagram: starts from a search, and the branches through them."""
