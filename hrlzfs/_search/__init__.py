"""`find` and `reference`, which work from the novel bases of an archive and not from its genomes.

`find` is a seed-and-extend search:

- `seeds.py` indexes short exact pieces of the queries, the *seeds*.
- `seed_hits.py` scans bases for *seed hits*: seeds whose flanks nearly match as well.
- `candidates.py` runs that scan over the novel bases, and follows the copies to every other place
  that a seed hit may be. Those places are the *candidates*.
- `loci.py` turns candidates into *loci*, ranges of one record that are worth aligning.
- `chains.py` groups the seed hits in a locus, `aligning.py` aligns each group, and `trimming.py`
  cuts the hit out of the alignment.
"""
