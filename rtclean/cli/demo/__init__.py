"""`rtclean demo`, with the consumer and the picture that it puts around the service."""
