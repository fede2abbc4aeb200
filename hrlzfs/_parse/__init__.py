"""The default parser, which describes each genome as copies of earlier bases.

`seeded_parser.py` is the way in. It runs the kernels of `stages.py`, which rest on the beam search
of `beam_search.py` and on the index of `seed_table.py`. `soft_masking.py` then decides how lower
case is stored.

Throughout this package:

- `text` holds genomes end to end at two bits a base, and a position counts bases from its start.
- A *diagonal* is an integer that holds an offset and a strand, and so maps each position of a copy
  to its source. `_kernels/packed.py` has the arithmetic.
- A table of copies has the columns START, STOP and VALUE, where VALUE is the diagonal. A copy may
  differ from its source by substitutions. Bases that no copy covers are stored as literals.
"""
