"""The encodings of what an archive stores: blocks of phrases, layout pages and columns.

docs/format.md specifies all of them. Each encoding has a module for what its writer and its reader
share, and then one for each of the two:

- Blocks of phrases: `block_format`, `block_writer` and `block_reader`. `section_writer` is the
  entry point for writing, `rans` is the entropy coder, and `table_inheritance` reuses its tables.
- The literal bases of a block: `literals`, with the writer's choices in `gene_tables` and
  `literal_modes`.
- Mutations that recur among short genomes: `sites`, `site_writer` and `site_reader`, with the
  writer's choices in `site_choice`.
- FASTA headers and line breaks: `layout_format`, `layout_writer` and `layout_reader`.
- Tables of integers, such as the catalog: `columns`.

Throughout, a function named `put_...` appends to the output, and one named `take_...` reads from
the input and moves past what it has read.
"""
