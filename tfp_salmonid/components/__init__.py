"""Pure TensorFlow pieces that models share. All broadcast over leading batch axes."""
