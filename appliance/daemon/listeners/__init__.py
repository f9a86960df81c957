"""The listening ports of `serve`, and the web server that it starts on a host."""
