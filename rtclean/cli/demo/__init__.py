"""The parts of `rtclean demo` around the service: an amplifier, a consumer and a picture."""
