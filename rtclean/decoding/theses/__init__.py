"""The features, selectors and networks of Kołodziej (2011) and Browarska-Waniek (2024). None is a default."""
