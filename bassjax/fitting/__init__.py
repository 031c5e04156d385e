"""The work behind `fit`: choosing the noise, fitting a batch, and leaving out its outliers."""
