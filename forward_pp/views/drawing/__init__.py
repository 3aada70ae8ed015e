"""The pictures, by matplotlib. Nothing imports this until one is asked for."""
