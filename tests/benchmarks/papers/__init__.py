"""Each paper's main experiment, with ``published()`` at the paper's size. Settings were chosen on seed 100."""
