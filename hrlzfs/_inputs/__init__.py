"""Finding, naming, unpacking and recognising inputs.

`finder.py` lists the *input files* that the user's arguments stand for. `batch_reader.py` takes
their compression and containers off, and yields *unpacked files*, which are what is stored.
`collection.py` runs that over all inputs, and resolves clashes of names. A file's *origin* is how a
message names it, such as `genomes.tar:a/g.fa.gz`.
"""
