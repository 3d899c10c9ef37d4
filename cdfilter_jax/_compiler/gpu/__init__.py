"""The form that a program takes on a GPU, where starting a kernel costs more than running it."""
