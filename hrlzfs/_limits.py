"""The limits that docs/limits.md states. Builders refuse more, and so do readers."""

MAX_NAME_PART_BYTES = 255
MAX_NAME_BYTES = 4000
MAX_NESTING = 64
MAX_HEADER_BYTES = 1 << 20
MAX_FILE_BYTES = 1 << 40
# Of a snapshot's message, in characters.
MAX_MESSAGE_LENGTH = 4000
# Compression and tar files inside one another: a gzip in a tar in an xz is three.
MAX_LAYERS = 8
# Of one file: its records and changes of line width, and its bytes that aren't sequence letters.
MAX_LINE_GROUPS = 1 << 26
MAX_LAYOUT_BYTES = 1 << 29
# Text is modelled this much at a time, at most. A file of genes or proteins must fit in one go.
MAX_SEGMENT_BYTES = 96 << 20
# Of the bytes of a file that one stored chunk stands for.
MAX_CHUNK_BYTES = 1 << 22
