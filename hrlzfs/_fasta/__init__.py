"""FASTA text: inputs, splitting, rendering and indexes."""
