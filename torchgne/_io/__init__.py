"""Files in and out. ``torchgne.files`` is the public face."""
