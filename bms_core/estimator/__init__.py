"""What the reference and the generator share: config, inputs, outputs and discretisation."""
