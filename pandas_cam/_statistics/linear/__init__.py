"""Linear and generalised linear models. Start with ``statistic.py``, and then ``score.py``."""
