"""`build` and `add`: turning input files into an archive.

`pipeline.py` runs the stages in this order:

1. `input_contents.py` reads the inputs into packed bases and layouts. With --all,
   `non_genome_files.py` and `gene_files.py` take the files that aren't genomes.
2. `genome_encoder.py` divides the genomes into nodes, gives each node a parent, cuts the nodes into
   shards that fit in memory, and encodes each shard.
3. `result_writer.py` appends the results to the new archive, and makes the catalog's entries.
"""
