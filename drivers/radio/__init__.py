"""AD936x radios through pyadi-iio."""
