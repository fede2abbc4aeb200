"""What `import hrlzfs` offers."""
