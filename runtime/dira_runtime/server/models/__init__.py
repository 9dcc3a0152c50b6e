"""The models in service: loading, swapping and saving them, and what they say of the plant."""
