"""The built-in models, a file or a folder for each. They import only the interface above them."""
