"""The scripts behind the figures in docs/. The tests use their model problems too."""
