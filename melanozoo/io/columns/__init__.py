"""What a file's headings and cells mean, and which of its columns is which of ours."""
