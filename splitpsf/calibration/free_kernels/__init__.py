"""The default method: kernels that are free to move and to change their widths."""
