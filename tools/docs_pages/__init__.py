"""The pages that tools/write_docs.py makes."""
