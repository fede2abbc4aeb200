"""FASTA text: splitting, rendering, regions and indexes."""
