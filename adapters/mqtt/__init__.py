"""The broker connection and the codecs."""
