"""The pieces of optics, colour and noise from which the model is built."""
