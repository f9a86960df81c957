"""Pixel data: frames, codecs, compression and rendering."""
