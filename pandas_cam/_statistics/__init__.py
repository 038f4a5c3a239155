"""One statistic a file: its baseline, its influence and its controls."""
