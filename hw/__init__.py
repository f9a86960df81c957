"""The virtual rack: the machine that `make vm` and the tests run the image on."""
