"""Whole sessions: protocols, the stimuli in a browser, and their scores."""
