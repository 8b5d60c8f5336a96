"""Files and DataFrames to checked tables. Nothing here imports TensorFlow."""
