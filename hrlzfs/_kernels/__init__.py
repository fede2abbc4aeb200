"""What kernels are made of: the compiler, arrays, words, packed bases and threads."""
