"""The statistics. Start with ``moments.py``; ``_contract`` says what each must provide."""
