"""FASTA text: taking it apart for storage, putting it together again, and finding things in it.

A file's *letters* are the bytes 33 to 126 on its sequence lines. All its other bytes, such as
headers and line ends, are its layout.

- To store a file, `split` and `line_groups` separate its letters from its `layout`, and `letters`
  packs the letters as bases. `render` reverses both steps.
- `records` finds records by ID in a layout, and `indexes` makes .fai and .dict files from one.
- `regions` and `bed` read the regions that users ask for, and `id_prefix` rewrites headers.
"""
