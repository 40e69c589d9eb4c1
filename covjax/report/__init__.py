"""How results look: in a terminal, a notebook and a page. Start with `blocks.py`."""
