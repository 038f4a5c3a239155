"""The search for the curves, steps, products and levels that a model lacks.

One search serves the response model and the outcome model. Start with ``dictionary.py`` for the
terms, and then ``forward.py`` for how they are chosen. The other files make it quick.
"""
