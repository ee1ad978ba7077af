"""The flow, and the stroboscopic and Poincaré maps."""
