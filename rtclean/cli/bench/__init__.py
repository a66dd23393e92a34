"""Measures sample age, CPU and memory, with producer, service and consumer in separate processes."""
