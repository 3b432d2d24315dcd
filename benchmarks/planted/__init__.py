"""Effects planted in real noise (Gerard 2020): how often each method is wrong, and how much it finds."""
