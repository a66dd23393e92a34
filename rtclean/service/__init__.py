"""The live service: acquisition thread, ring buffer, cleaning loop, outlets and monitor."""
