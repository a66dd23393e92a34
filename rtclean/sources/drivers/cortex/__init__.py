"""The `cortex:` source: an Emotiv headset, through the Cortex service of EMOTIV Launcher."""
