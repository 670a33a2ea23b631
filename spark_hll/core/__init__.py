"""What a sketch is: keys, hash, registers, accumulator and formats. No Spark here."""
