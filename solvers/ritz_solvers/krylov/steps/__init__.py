"""The steps that the methods are made of. Each exists once."""
