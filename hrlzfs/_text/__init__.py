"""Codes annotation and other text as tokens that repeat from one sample to the next.

The GenBank files of related genomes are nearly the same, except that coordinates and locus tags are
shifted, and that they spell out sequence which is stored already. Tokens give those things in
relative terms, so that zstd then finds long repeats. docs/format-text.md specifies them, and
`token_format` has their constants.

- To store a file, `scan` finds the sequence in it, `record_names` names its records, `gene_search`
  finds its genes and proteins in the genome, and `tokenize` writes the tokens. `chunk_coder` runs
  these steps and checks the result.
- To read a chunk, `expand` turns its tokens back into text, and `holes` adds the letters that come
  from the genome, with the help of `translation`.
"""
