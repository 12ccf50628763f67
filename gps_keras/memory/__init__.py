"""The replay memory: what is stored (codecs), where (buffers) and what is drawn from it."""
