"""What a configuration does. `protocol.py` says what the searches may ask of an engine."""
